"""What a library is asked to train, and the clock that stops it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

HORIZON = 300
EPISODES = 512  # In a test of a policy.
ENOUGH = 0.99


class Job(NamedTuple):
    algorithm: str = "sac"
    inputs: int = 0  # Of a linear task that costs nothing to simulate; 0 for the boat.
    learners: int = 1
    seed: int = 0
    flags: Any = ()  # For tomrl, which takes none of the learning settings below.
    envs: int = 64
    batch_size: int = 256
    width: int = 64
    rate: float = 3e-3
    discount: float = 0.9
    scale: float = 1.0  # On the reward.
    reuse: int = 1  # SAC's updates for each step of all environments, or PPO's epochs.
    unroll: int = 16  # Steps of all environments between PPO's updates, or SBX's.
    stretch: int = 128  # Such steps in a lap.
    laps: int = 5  # The least.
    patience: float = 0.0  # Seconds of training in which to reach the goal.

    @property
    def most_laps(self) -> int:
        return 400 if self.patience else self.laps


class Stop(Exception):
    """The job is done."""


class Clock:
    """Runs from when the library has been imported, except while a policy is being tested."""

    def __init__(self, job: Job) -> None:
        self._job, self._since = job, time.perf_counter()
        self.record: dict[str, Any] = {"seconds": [], "success": []}

    def skip(self, seconds: float) -> None:
        self._since += seconds

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.skip(time.perf_counter() - began)

    def lap(self, test: Callable[[], float]) -> None:
        """Notes the time, and the share of episodes that reach the goal."""
        job, (seconds, success) = self._job, self.record.values()
        seconds.append(time.perf_counter() - self._since)
        success.append(0.0 if job.inputs else float(test()))
        over = max(success) >= ENOUGH or sum(seconds[2:]) > job.patience
        if len(seconds) >= job.laps and over:
            raise Stop
        self._since = time.perf_counter()
