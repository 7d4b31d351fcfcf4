"""The angle from true to magnetic north: the one given, or else the one that the boat states."""

import math
from typing import Any

from tomrl.bridge.link import Fault

_WAIT_SECONDS = 3.0
_STEADY = 1.5  # Degrees. Both courses may be rounded to whole ones.
_ASK = "give the lake's --declination, in degrees east"


class Declination:
    """A receiver states it as the difference between its true and its magnetic course.

    One that has no model of the Earth's field may repeat the true course, so 0 states nothing.
    """

    def __init__(self, given: float) -> None:
        self._given = given if math.isfinite(given) else None
        self._stated: float | None = None
        self._asked: float | None = None

    @property
    def degrees(self) -> float:
        degrees = self._stated if self._given is None else self._given
        assert degrees is not None
        return degrees

    def hear(self, true: float, magnetic: float) -> None:
        if math.isnan(true - magnetic):
            return
        stated = round(math.remainder(true - magnetic, 360), 2)
        if self._stated is None:
            self._stated = stated or None
        elif self._given is None and abs(math.remainder(stated - self._stated, 360)) > _STEADY:
            raise Fault(
                f"the boat's declination went from {self._stated:g}° to {stated:g}°; {_ASK}"
            )

    def is_known(self, time: float) -> bool:
        """Raises `Fault` once the boat, by its own `time`, has had long enough to state it."""
        if self._given is not None or self._stated is not None:
            return True
        self._asked = time if self._asked is None else self._asked
        if time > self._asked + _WAIT_SECONDS:
            raise Fault(f"the boat states no magnetic declination; {_ASK}")
        return False

    def report(self) -> dict[str, Any]:
        used = self._stated if self._given is None else self._given
        return {"declination": used, "stated_declination": self._stated}
