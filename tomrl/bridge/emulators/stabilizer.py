"""How the Crazyflie's default controller turns a setpoint into the power of four motors."""

import dataclasses
import math
from collections.abc import Sequence

from tomrl.bridge.emulators.airframe import yaw_of
from tomrl.bridge.lift import FULL_SCALE, MAX_THRUST

_PERIOD = 0.002  # s
DEAD_BAND = 7000  # A motor stops below this power.
_IDLE = 1000  # A setpoint's thrust is none below this.
_ANGLE_GAIN = 6.0  # 1/s


@dataclasses.dataclass
class _Pid:
    """The derivative is the measurement's, so a jump of the target gives no kick."""

    proportional: float
    integral: float
    derivative: float
    limit: float  # Of the summed error.
    summed: float = 0.0

    def update(self, error: float, slope: float) -> float:
        self.summed = min(max(self.summed + _PERIOD * error, -self.limit), self.limit)
        return self.proportional * error + self.integral * self.summed - self.derivative * slope


class Stabilizer:
    """Roll and pitch rates go to the rate loop. A yaw rate only moves a heading to be held."""

    def __init__(self) -> None:
        self._rate_loops = [_Pid(250, 500, 2.5, 33.3) for _ in "pq"] + [_Pid(120, 16.7, 0, 166.7)]
        self._heading_loop = _Pid(6, 1, 0.35, 360)
        self._heading, self._measured = 0.0, [0.0] * 3

    def powers(
        self,
        setpoint: Sequence[float],
        as_angles: Sequence[bool],
        attitude: Sequence[float],
        rates: Sequence[float],
    ) -> list[float]:
        """`setpoint` is the thrust, then roll, pitch and yaw in degrees or degrees a second."""
        (thrust, *wanted), yaw = setpoint, math.degrees(yaw_of(attitude))
        earlier, self._measured = self._measured, [math.degrees(rate) for rate in rates]
        if thrust < _IDLE:
            self._heading = yaw
            for loop in (*self._rate_loops, self._heading_loop):
                loop.summed = 0.0
            return [0.0] * 4
        self._heading += _PERIOD * wanted[2]
        off = math.remainder(self._heading - yaw, 360)
        wanted[2] = self._heading_loop.update(off, self._measured[2])
        if any(as_angles):
            w, x, y, z = attitude
            roll = math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
            for axis, angle in enumerate((roll, math.asin(min(max(2 * (w * y - x * z), -1), 1)))):
                if as_angles[axis]:
                    wanted[axis] = _ANGLE_GAIN * (wanted[axis] - math.degrees(angle))
        loops = zip(self._rate_loops, wanted, self._measured, earlier, strict=True)
        p, q, r = [
            min(max(loop.update(aim - now, (now - before) / _PERIOD), -32_767), 32_767)
            for loop, aim, now, before in loops
        ]
        mixed = -(p + q) / 2 - r, (q - p) / 2 + r, (p + q) / 2 - r, (p - q) / 2 + r
        base = min(thrust, MAX_THRUST, FULL_SCALE - max(mixed))  # Torque comes before thrust.
        return [base + part if base + part >= DEAD_BAND else 0.0 for part in mixed]
