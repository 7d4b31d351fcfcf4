"""Where a Crazyflie thinks it is: the truth, with the errors of its source of position."""

import math
import random
from collections.abc import Sequence

from tomrl.bridge.emulators.airframe import Airframe, about, product, yaw_of

_CONVERGENCE, _POSE_SECONDS = 0.15, 0.1  # s
_UNKNOWN, _KNOWN = (0.1, 100.0), (4e-4, 1e-4)  # Variances of the velocity, and of x and y.
_GROWTH = (0.02, 0.5)  # Of each, in a second without a measurement.
_FLOW_SCALE, _FLOW_WALK = 0.01, 0.003  # A share of the way, and m in a second: guesses, both.
_NOISE = (0.002,) * 3 + (0.01,) * 3  # m and m/s


class Estimator:
    """With no measurement of them, its x and y stay as they are, wherever the craft goes."""

    def __init__(self, deck: str, chance: random.Random) -> None:
        self._deck, self._chance = deck, chance
        self._scale = chance.gauss(1, _FLOW_SCALE)
        self._place, self._velocity, self._turn = [0.0, 0.0], [0.0, 0.0], 0.0
        self._variances, self._pose_age, self._pose_error = list(_UNKNOWN), math.inf, [0.0] * 3

    @property
    def variances(self) -> list[float]:
        """Of the velocity's three parts, then of x and y."""
        return [self._variances[0]] * 3 + [self._variances[1]] * 2

    def reset(self, initial: Sequence[float], body: Airframe) -> None:
        x, y, _, yaw = initial
        self._place, self._turn, self._variances = [x, y], yaw - body.yaw, list(_UNKNOWN)

    def take_pose(self, pose: Sequence[float], body: Airframe) -> None:
        turn = yaw_of([pose[6], *pose[3:6]]) - body.yaw if len(pose) > 3 else self._turn
        x, y, _ = body.position
        self._pose_error = [pose[0] - x, pose[1] - y, math.remainder(turn, math.tau)]
        self._pose_age = 0.0

    def advance(self, seconds: float, body: Airframe, kalman: bool, blind: bool) -> None:
        """Only the Kalman filter uses a deck or a pose. A `blind` deck measures nothing."""
        self._pose_age += seconds
        posed, share = self._pose_age < _POSE_SECONDS, -math.expm1(-seconds / _CONVERGENCE)
        absolute = kalman and (posed or (self._deck == "absolute" and not blind))
        relative = kalman and self._deck == "flow" and not blind
        moving = complex(*body.velocity[:2]) * complex(math.cos(self._turn), math.sin(self._turn))
        # The accelerometers carry it on for a while after the last measurement.
        moving *= 1 if absolute else self._scale if relative else self._variances[1] < _UNKNOWN[1]
        self._velocity = [moving.real, moving.imag]
        error = self._pose_error if posed else [0.0] * 3
        for axis, speed in enumerate(self._velocity):
            self._place[axis] += seconds * speed
            if absolute:
                self._place[axis] += share * (body.position[axis] + error[axis] - self._place[axis])
            elif relative:
                self._place[axis] += self._chance.gauss(0, _FLOW_WALK * math.sqrt(seconds))
        self._turn += absolute * share * (error[2] - self._turn)
        for index, measured in enumerate((absolute or relative, absolute)):
            old = self._variances[index]
            change = share * (_KNOWN[index] - old) if measured else seconds * _GROWTH[index]
            self._variances[index] = min(old + change, _UNKNOWN[1])

    def state(self, body: Airframe) -> list[float]:
        motion = *self._place, body.position[2], *self._velocity, body.velocity[2]
        noisy = map(self._chance.gauss, motion, _NOISE)
        return [*noisy, *product(about(2, self._turn), body.attitude), *body.rates]
