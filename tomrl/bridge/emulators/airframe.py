"""A quadrotor's body and motors, apart from the simulator that policies are trained in.

Unlike that one it stands on a floor, and nothing but drag limits its speed. It is plain Python, as
a 2 ms step of one craft is far quicker so than through arrays.
"""

import math
from collections.abc import Mapping, Sequence

from tomrl.bridge.hover import GRAVITY

ON_FLOOR = 0.015  # m


class Airframe:
    """Its `attitude` is (w, x, y, z), and its `rates` are right-handed, in rad/s."""

    attitude: tuple[float, ...]
    rates: tuple[float, ...]

    def __init__(
        self, constants: Mapping[str, float], mass: float, place: Sequence[float], yaw: float
    ) -> None:
        scale, self._constants = mass / constants["mass"], constants
        self._mass, self._lever = mass, constants["arm"] / math.sqrt(2)
        self._inertia = scale * constants["inertia_xy"], scale * constants["inertia_z"]
        self._rotors = [0.0] * 4  # Speeds, as the square root of each one's thrust.
        self.position, self.velocity = [place[0], place[1], ON_FLOOR], [0.0] * 3
        self.impact = 0.0  # The fastest that it has met the floor, in m/s.
        self._stand(yaw)

    @property
    def state(self) -> list[float]:
        return [*self.position, *self.velocity, *self.attitude, *self.rates]

    @property
    def yaw(self) -> float:
        return yaw_of(self.attitude)

    def step(self, thrusts: Sequence[float], wind: Sequence[float], seconds: float) -> None:
        """`thrusts` are what M1 to M4 tend to, in N."""
        c, (flat, upright) = self._constants, self._inertia
        share = -math.expm1(-seconds / c["motor_lag"])
        pairs = zip(self._rotors, thrusts, strict=True)
        self._rotors = [speed + share * (math.sqrt(thrust) - speed) for speed, thrust in pairs]
        m1, m2, m3, m4 = [speed * speed for speed in self._rotors]
        lift, drag = (m1 + m2 + m3 + m4) / self._mass, c["drag"] / self._mass
        if self.position[2] <= ON_FLOOR and lift <= GRAVITY:
            return
        (p, q, r), (w, x, y, z), (vx, vy, vz) = self.rates, self.attitude, self.velocity
        spin = (upright - flat) * r
        p, q, r = self.rates = (
            p + seconds * (self._lever * (m3 + m4 - m1 - m2) - spin * q) / flat,
            q + seconds * (self._lever * (m2 + m3 - m1 - m4) + spin * p) / flat,
            r + seconds * c["yaw_torque"] * (m2 + m4 - m1 - m3) / upright,
        )
        self.attitude = product(self.attitude, (2 / seconds, p, q, r))
        vx += seconds * (2 * lift * (x * z + w * y) - drag * (vx - wind[0]))
        vy += seconds * (2 * lift * (y * z - w * x) - drag * (vy - wind[1]))
        vz += seconds * (lift * (1 - 2 * (x * x + y * y)) - drag * vz - GRAVITY)
        east, north, height = self.position
        self.velocity = [vx, vy, vz]
        self.position = [east + seconds * vx, north + seconds * vy, height + seconds * vz]
        if self.position[2] < ON_FLOOR:
            self.impact, self.position[2] = max(self.impact, -vz), ON_FLOOR
            self.velocity = [0.0] * 3
            self._stand(self.yaw)

    def _stand(self, yaw: float) -> None:
        self.attitude, self.rates = about(2, yaw), (0.0, 0.0, 0.0)


def about(axis: int, angle: float) -> tuple[float, ...]:
    """The quaternion of a turn about x, y or z."""
    return math.cos(angle / 2), *(math.sin(angle / 2) * (each == axis) for each in range(3))


def product(first: Sequence[float], second: Sequence[float]) -> tuple[float, ...]:
    """Of two quaternions, scaled to length 1."""
    (a, b, c, d), (e, f, g, h) = first, second
    w, x = a * e - b * f - c * g - d * h, a * f + b * e + c * h - d * g
    y, z = a * g - b * h + c * e + d * f, a * h + b * g - c * f + d * e
    length = math.hypot(w, x, y, z)
    return w / length, x / length, y / length, z / length


def yaw_of(attitude: Sequence[float]) -> float:
    w, x, y, z = attitude
    return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
