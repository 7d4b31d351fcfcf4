"""Measures the thrust at which a Crazyflie hovers, whatever its mass, motors and battery."""

import math

import numpy as np

from tomrl.bridge.hover import GRAVITY
from tomrl.bridge.link import Frame

FULL_SCALE, MAX_THRUST = 65_535, 60_000
MOST_TO_HOVER = 0.87  # Of `MAX_THRUST`. With less to spare it cannot both tilt and climb.
DRAG = 0.35  # 1/s
_FIRST_GUESS = 0.7  # Of the stated thrust to hover: a slow start does no harm, and a leap might.
_LEAST = 0.1  # Of `MAX_THRUST`.
_SHORT_MEMORY, _LONG_MEMORY = 0.25, 3.0  # s
_MOTOR_LAG = 0.08  # s
_AIRBORNE, _STRAIN_SECONDS = 0.1, 1.5  # m, s


class Lift:
    """`hover` is the recent upward thrust, over the upward acceleration that it gave, in g.

    On the floor every thrust seems to hover, so an order to climb raises `hover` until it lifts.
    """

    def __init__(self, stated: float, frame: Frame) -> None:
        self.hover = self._sent = self._turning = min(_FIRST_GUESS * stated, MAX_THRUST / 2)
        self._spent, self._gained = self.hover * _SHORT_MEMORY, _SHORT_MEMORY
        self._frame, self._floor = frame, frame.state[2]
        self._flown = self._strained = 0.0  # s

    @property
    def exhausted(self) -> bool:
        return self._strained > _STRAIN_SECONDS

    def thrust(self, weights: float) -> int:
        """In the firmware's units, for that multiple of the craft's weight."""
        self._sent = min(max(weights * self.hover, 0), MAX_THRUST)
        return round(self._sent)

    def observe(self, frame: Frame) -> None:
        state, change = frame.state, frame.state - self._frame.state
        elapsed, self._frame = frame.time - self._frame.time, frame
        if not np.isfinite(change).all():
            return
        self._flown += elapsed * bool(self._flown or state[2] > self._floor + _AIRBORNE)
        kept = math.exp(-elapsed / min(_SHORT_MEMORY + self._flown / 2, _LONG_MEMORY))
        self._turning += (self._sent - self._turning) * -math.expm1(-elapsed / _MOTOR_LAG)
        upright = 1 - 2 * (state[7] ** 2 + state[8] ** 2)
        self._spent = kept * self._spent + elapsed * self._turning * upright
        self._gained = kept * self._gained + elapsed + (change[5] + DRAG * change[2]) / GRAVITY
        hover = self._spent / max(self._gained, _SHORT_MEMORY / 2)
        self.hover = float(min(max(hover, _LEAST * MAX_THRUST), MAX_THRUST))
        self._strained = (self._strained + elapsed) * (self.hover > MOST_TO_HOVER * MAX_THRUST)
