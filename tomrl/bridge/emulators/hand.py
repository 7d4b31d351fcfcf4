"""A person who moves a Crazyflie as `serve --props_off` asks."""

import math

from tomrl.bridge.emulators.airframe import Airframe, about, product

_MOVES = (2, 0, 1, 3, 4, 5)  # Along z, x and y, then about x, y and z.
_REST_SECONDS, _MOVE_SECONDS = 1.5, 1.5
_SHIFT, _TURN = 0.5, math.radians(40)


class Hand:
    """It waits until the motors have run and have been still for a while."""

    def __init__(self) -> None:
        self._quiet = -math.inf

    def advance(self, seconds: float, body: Airframe, spinning: bool) -> None:
        self._quiet = 0.0 if spinning else self._quiet + seconds
        done, into = divmod(max(self._quiet, 0), _REST_SECONDS + _MOVE_SECONDS)
        body.velocity, body.rates = [0.0] * 3, (0.0, 0.0, 0.0)
        if done >= len(_MOVES) or into < _REST_SECONDS:
            return
        axis, phase = _MOVES[int(done)], math.pi * (into - _REST_SECONDS) / _MOVE_SECONDS
        if axis < 3:
            body.velocity[axis] = _SHIFT * math.pi / 2 * math.sin(phase) / _MOVE_SECONDS
            body.position[axis] += seconds * body.velocity[axis]
        else:  # There and back.
            rate = _TURN * math.pi * math.sin(2 * phase) / _MOVE_SECONDS
            body.rates = rate * (axis == 3), rate * (axis == 4), rate * (axis == 5)
            body.attitude = product(body.attitude, about(axis - 3, seconds * rate))
