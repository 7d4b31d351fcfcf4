"""How far training is: a bar on a terminal, and whole lines in a log."""

import sys
import time

from tqdm import tqdm

_BAR = "{percentage:3.0f}%|{bar}| {n:,}/{total:,} updates, {remaining} left{postfix}"
_LINE = "{percentage:.0f}%: {n:,}/{total:,} updates, {remaining} left{postfix}"
_LINES, _SILENCE = 10, 300  # A line for every tenth of the run, and after so many seconds.


class Progress:
    def __init__(self, first: int, total: int) -> None:
        self._first, self._total, self._began = first, total, time.monotonic()
        self._shown, self._shown_at = -1, self._began
        self._bar = None
        if sys.stderr.isatty():
            self._bar = tqdm(total=total, initial=first, bar_format=_BAR, mininterval=1)

    def show(self, update: int, figures: str) -> None:
        now, tenth = time.monotonic(), _LINES * update // self._total
        if self._bar is not None:
            self._bar.set_postfix_str(figures, refresh=False)
            self._bar.update(update - self._bar.n)
            if update == self._total:  # So that what follows starts on a new line.
                self.close()
        elif tenth > self._shown or now - self._shown_at > _SILENCE:
            self._shown, self._shown_at = tenth, now
            style = {"bar_format": _LINE, "postfix": figures, "initial": self._first}
            line = tqdm.format_meter(update, self._total, now - self._began, **style)
            print(line.replace(", ? left", ""), file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
