"""Keeps a quadrotor to its scenario's horizontal speed.

The simulator caps that speed, and policies lean on the cap: they tilt as hard as they like against
it. Nothing caps a real craft, which would pass its goal at more than twice the speed.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.bridge.hover import GRAVITY, axes
from tomrl.bridge.lift import DRAG

_AHEAD, _TILT_GAIN = 0.15, 10.0  # s, and 1/s
_HARDEST_BRAKE, _FASTEST_TURN = 6.0, 8.0  # m/s², and rad/s


def limit_speed(
    state: NDArray[Any], weights: float, rates: NDArray[Any], max_speed: float
) -> NDArray[Any]:
    """The nearest body rates that do not tilt it past `max_speed`, in m/s.

    `weights` is its thrust as a multiple of its weight. Well below the limit nothing is changed.
    """
    (forward, left, up), velocity = axes(state[6:10])[:, :2], state[3:5]
    coming = velocity + _AHEAD * (GRAVITY * weights * up - DRAG * velocity)
    speed = math.hypot(*coming)
    spare = max((max_speed - speed) / _AHEAD, -_HARDEST_BRAKE)
    # How fast a roll rate and a pitch rate each tilt it the way that it is going.
    lean = np.array([-left @ coming, forward @ coming]) / max(speed, 1e-6)
    excess = lean @ rates[:2] - _TILT_GAIN * spare / GRAVITY
    if excess <= 0:
        return rates
    eased = rates[:2] - excess * lean / max(lean @ lean, 0.3)
    return np.append(np.clip(eased, -_FASTEST_TURN, _FASTEST_TURN), rates[2])
