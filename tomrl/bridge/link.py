"""What the loop asks of a robot's driver."""

import contextlib
import gc
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

from numpy.typing import NDArray

from tomrl.errors import TomrlError

T = TypeVar("T")

_POLL = 0.02  # s
_LONGEST_STEP = 5.0  # s. A stamp that jumps further has been reset.


class Fault(TomrlError):
    """A reason to stop the policy and make the robot safe."""


class Frame(NamedTuple):
    state: NDArray[Any]  # The scenario's public state.
    time: float  # s, by the robot's clock.
    received: float  # `now()` when the oldest part of the state came.


class Robot(Protocol):
    stale_seconds: float
    launch_seconds: float  # For which `launch` gives the commands, before the policy does.

    def connect(self, seconds: float, alert: Callable[[], None]) -> None:
        """`alert` raises `Fault` if the user wants to stop. Long waits call it."""

    def locate(self) -> None:
        """Makes its state one in the scenario's frame, without moving it."""

    def read(self, seconds: float) -> Frame | None:
        """The newest state, if one comes within that time. Raises `Fault` if control is lost."""

    def stopping(self, frame: Frame) -> tuple[NDArray[Any], float]:
        """How far it would still go if it were stopped now, as x, y and z, and its own margin.

        That margin is its radius plus the error of its position. All are in m.
        """

    def arm(self) -> None:
        """Readies it to obey. A dry run never calls this, `locate`, `launch` or `command`."""

    def launch(self, frame: Frame) -> None: ...

    def command(self, action: NDArray[Any]) -> None: ...

    def close(self) -> str:
        """Makes it safe, disconnects, and says what was done."""

    def report(self) -> dict[str, Any]:
        """What the flight showed of the robot, for `flight.json`."""


def now() -> float:
    """The host's time in s, by which every wait for a robot or a policy is limited."""
    return time.monotonic()


def wait(poll: Callable[[float], T | None], deadline: float) -> T | None:
    """What `poll(seconds)` first gives, or None if that is nothing even after the `deadline`."""
    while True:
        left = deadline - now()
        if (found := poll(min(max(left, 0), _POLL))) is not None or left <= 0:
            return found


class Clock:
    """The robot's time, from its stamps. Where they stand still or jump, the host's fills in.

    Pacing by the robot's clock keeps steps equal on the robot, whatever the link's delays.
    """

    def __init__(self, period: float) -> None:
        self._period, self._time = period, 0.0
        self._stamp: float | None = None
        self._changed: float | None = None

    def read(self, stamp: float | None, host: float) -> float:
        waited = host - (host if self._changed is None else self._changed)
        if stamp == self._stamp and self._changed is not None:
            return self._time + waited
        step = (
            None if stamp is None or self._stamp is None else (stamp - self._stamp) % self._period
        )
        self._time += waited if step is None or step > max(_LONGEST_STEP, 2 * waited) else step
        self._stamp, self._changed = stamp, host
        return self._time


@contextlib.contextmanager
def without_long_pauses() -> Iterator[None]:
    """Hides what exists from the garbage collector, whose pass over it can outlast a state."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
