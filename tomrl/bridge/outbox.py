"""Sends on a thread of its own, as a Crazyradio that is out of range blocks its caller for 2 s."""

import threading
import time
from collections.abc import Callable


class Outbox:
    """It holds only the newest message of each kind, so a stale setpoint is never sent late."""

    def __init__(self, fail: Callable[[str], None]) -> None:
        self._waiting: dict[str, Callable[[], None]] = {}
        self._changed, self._fail, self._open = threading.Condition(), fail, True
        self._began: float | None = None  # The send that is under way.
        threading.Thread(target=self._run, daemon=True).start()

    @property
    def blocked_seconds(self) -> float:
        began = self._began
        return 0.0 if began is None else time.monotonic() - began

    def post(self, kind: str, send: Callable[[], None]) -> None:
        with self._changed:
            self._waiting.pop(kind, None)
            self._waiting[kind] = send
            self._changed.notify_all()

    def close(self, seconds: float) -> bool:
        """Whether all that was posted went out within that time. The rest never will."""
        with self._changed:
            sent = self._changed.wait_for(
                lambda: not self._waiting and self._began is None, seconds
            )
            self._open = False
            self._changed.notify_all()
        return sent

    def _run(self) -> None:
        while True:
            with self._changed:
                self._began = None
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting or not self._open)
                if not self._open:
                    return
                send, self._began = self._waiting.pop(next(iter(self._waiting))), time.monotonic()
            try:
                send()
            except Exception as error:
                self._fail(f"{type(error).__name__}: {error}")
