"""Ctrl-C and its kin, put off until the robot can be made safe."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from tomrl.bridge.link import Fault

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")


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
        numbers = [getattr(signal, name) for name in _NAMES if main and hasattr(signal, name)]
        earlier = [signal.signal(n, lambda number, _: self._come.append(number)) for n in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, earlier, strict=True):
                signal.signal(number, handler)
