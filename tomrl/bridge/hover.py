"""Holds a quadrotor over one point, for take-off and landing. It does not depend on any policy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.scenarios.vehicles.stopping import CRAFT_BRAKING

GRAVITY = 9.81
_POSITION_GAIN, _VELOCITY_GAIN, _TILT_GAIN = np.array([1.2, 1.2, 2.0]), np.array([2.5, 2.5, 4.0]), 7
_MAX_SPEED = 0.7  # m/s


def steer(state: NDArray[Any], target: NDArray[Any]) -> tuple[float, NDArray[Any]]:
    """The thrust as a multiple of the craft's weight, and body rates in rad/s."""
    wanted = np.clip(_POSITION_GAIN * (target - state[:3]), -_MAX_SPEED, _MAX_SPEED)
    force = np.clip(_VELOCITY_GAIN * (wanted - state[3:6]), -CRAFT_BRAKING, CRAFT_BRAKING)
    force[2] += GRAVITY
    forward, left, up = axes(state[6:10])
    tilt = _TILT_GAIN * force / np.linalg.norm(force)
    rates = np.array([-tilt @ left, tilt @ forward, -np.arctan2(forward[1], forward[0])])
    return force[2] / GRAVITY / max(up[2], 0.5), rates


def axes(attitude: NDArray[Any]) -> NDArray[np.float64]:
    """Rows of the body's forward, left and up in the world, from the quaternion (w, x, y, z)."""
    w, x, y, z = attitude.tolist()
    cross = np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]])
    return np.asarray(np.eye(3) + 2 * (w * cross + cross @ cross))


def angles(attitude: NDArray[Any]) -> NDArray[np.float64]:
    """Right-handed roll, pitch and yaw in rad. A positive pitch is nose down."""
    forward, left, up = axes(attitude)
    level = np.hypot(forward[0], forward[1])
    return np.arctan2([left[2], -forward[2], forward[1]], [up[2], level, forward[0]])
