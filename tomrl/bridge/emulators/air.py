"""One direction of a radio link, which loses some packets and delays the rest."""

import collections
import random
from typing import Generic, TypeVar

T = TypeVar("T")


class Air(Generic[T]):
    """Delays are exponential, and a packet never overtakes another."""

    def __init__(self, loss: float, latency: float, chance: random.Random) -> None:
        self._loss, self._latency, self._chance = loss, latency, chance
        self._under_way: collections.deque[tuple[float, T]] = collections.deque()

    def put(self, now: float, packet: T) -> None:
        if self._chance.random() >= self._loss:
            self._under_way.append((now + self._latency * self._chance.expovariate(1), packet))

    def take(self, now: float) -> T | None:
        """The next packet, if it has arrived."""
        arrived = self._under_way and self._under_way[0][0] <= now
        return self._under_way.popleft()[1] if arrived else None
