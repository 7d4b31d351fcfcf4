"""How far training is: one line that is rewritten on a terminal, and whole lines in a log."""

import datetime
import shutil
import sys
import time

_LINES, _SILENCE = 10, 300  # A line for every tenth of the run, and after so many seconds.


class Progress:
    def __init__(self, first: int, total: int) -> None:
        self._first, self._total, self._began = first, total, time.monotonic()
        self._shown, self._shown_at, self._unended = -1, self._began, False

    def show(self, update: int, figures: str) -> None:
        now, tenth = time.monotonic(), _LINES * update // self._total
        parts = [f"{update / self._total:.0%}: {update:,}/{self._total:,} updates"]
        if update > self._first:
            left = (now - self._began) * (self._total - update) / (update - self._first)
            parts.append(f"{datetime.timedelta(seconds=round(left))} left")
        line = ", ".join(filter(None, [*parts, figures]))
        if sys.stderr.isatty():
            width, self._unended = shutil.get_terminal_size().columns - 1, True
            print(f"\r{line:{width}.{width}}", end="", file=sys.stderr, flush=True)
            if update == self._total:
                self.close()
        elif tenth > self._shown or now - self._shown_at > _SILENCE:
            self._shown, self._shown_at = tenth, now
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        """What follows starts on a new line."""
        if self._unended:
            self._unended = False
            print(file=sys.stderr)
