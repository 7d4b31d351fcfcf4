"""Signals that would end or suspend the process, put off until the robot can be made safe."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from tomrl.bridge.link import Fault

_ENDING = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGBREAK")
_SUSPENDING = (
    "SIGTSTP",
    "SIGTTOU",
    "SIGTTIN",
)  # Ctrl-Z, and a background job's use of its terminal.


class Signals:
    """Its handlers only take note, so none cuts a command short."""

    def __init__(self) -> None:
        self._come: list[int] = []

    def alert(self) -> None:
        if self._come:
            raise Fault(f"{signal.Signals(self._come[0]).name} was received")

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        """Only the main thread can catch any."""
        main = threading.current_thread() is threading.main_thread()
        names = _ENDING + _SUSPENDING if main else ()
        numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
        earlier = [signal.signal(number, self._note) for number in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, earlier, strict=True):
                signal.signal(number, handler)

    def _note(self, number: int, _: object) -> None:
        self._come.append(number)
        signal.signal(number, signal.SIG_IGN)  # Or a write that raised SIGTTOU would do so forever.
