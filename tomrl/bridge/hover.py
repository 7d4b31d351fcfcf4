"""Holds a quadrotor over one point, for take-off and landing. It does not depend on any policy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

GRAVITY = 9.81
_POSITION_GAIN, _VELOCITY_GAIN, _TILT_GAIN = np.array([1.2, 1.2, 2.0]), np.array([2.5, 2.5, 4.0]), 7
_TRIM_GAIN = 3.0
_MAX_SPEED, _MAX_PUSH = 0.7, 3.0


class Hover:
    """It trims its thrust as it goes, as the craft's mass and motors are never quite as stated."""

    def __init__(self, mass: float) -> None:
        self._mass, self._trim, self._time = mass, 0.0, np.inf

    def steer(self, state: NDArray[Any], time: float, target: NDArray[Any]) -> NDArray[Any]:
        """Thrust in N and body rates in rad/s. A height of -inf descends at full speed."""
        wanted = np.clip(_POSITION_GAIN * (target - state[:3]), -_MAX_SPEED, _MAX_SPEED)
        error, elapsed = wanted - state[3:6], np.clip(time - self._time, 0, 0.1)
        self._trim = float(np.clip(self._trim + _TRIM_GAIN * error[2] * elapsed, -3, 3))
        self._time = time
        force = np.clip(_VELOCITY_GAIN * error, -_MAX_PUSH, _MAX_PUSH)
        force[2] += GRAVITY + self._trim
        forward, left, up = axes(state[6:10])
        tilt = _TILT_GAIN * force / np.linalg.norm(force)
        thrust = self._mass * force[2] / max(up[2], 0.5)
        return np.array([thrust, -tilt @ left, tilt @ forward, -np.arctan2(forward[1], forward[0])])


def axes(attitude: NDArray[Any]) -> NDArray[np.float64]:
    """Rows of the body's forward, left and up in the world, from the quaternion (w, x, y, z)."""
    twice = 2 * np.cross(attitude[1:], np.eye(3))
    return np.asarray(np.eye(3) + attitude[0] * twice + np.cross(attitude[1:], twice))
