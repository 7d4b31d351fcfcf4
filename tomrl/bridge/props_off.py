"""`serve --props_off`: checks the signs of a Crazyflie's axes, and its frame, without flying."""

import logging
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.bridge import hover
from tomrl.bridge.crazyflie import Crazyflie
from tomrl.bridge.link import Fault, Frame

FORMAT = 1
MOTORS = tuple(f"motor.m{number}" for number in (1, 2, 3, 4))
# Each motor's torque about x, y and z. M1 is front right and turns anticlockwise; the rest follow
# clockwise.
TORQUES = np.array([[-1, -1, 1, 1], [-1, 1, 1, -1], [-1, 1, -1, 1]])
_AXES = ("x", "y", "z", "roll", "pitch", "yaw")
_MOVES = {
    2: "Lift it half a metre, level.",
    0: "Carry it half a metre along the room's +x, the way its nose points.",
    1: "Carry it half a metre to its left, along +y.",
    3: "Raise its left side by about 40°, then level it.",
    4: "Dip its nose by about 40°, then level it.",
    5: "Turn its nose about 40° to the left, then back.",
}
_THRUST, _RATE, _PULSE_SECONDS = 15_000, 20.0, 0.3  # Far too little to lift it; °/s
_MOVED = np.array([0.3] * 3 + [0.4] * 3)  # m and rad
_STILL = np.array([0.1] * 3 + [0.3] * 3)  # m/s and rad/s
_STILL_SECONDS, _WAIT_SECONDS = 0.5, 30.0
_OFF_PAD, _OFF_FLOOR, _OFF_NOSE = 1.0, 0.15, math.radians(20)

_log = logging.getLogger(__name__)


class Finding(NamedTuple):
    check: str
    problem: str | None


def check(craft: Crazyflie) -> Iterator[Finding]:
    """Runs the motors on the pad, then asks for six moves by hand. The craft is connected."""
    craft.locate()
    yield from _standing(craft.frame.state, craft.pad)
    yield from _commands(craft)
    for axis, request in _MOVES.items():
        _log.info(request)
        yield from _move(craft, axis)


def _standing(state: NDArray[Any], pad: tuple[float, float]) -> Iterator[Finding]:
    (x, y, z), yaw = state[:3], hover.angles(state[6:10])[2]
    wrong = math.dist((x, y), pad) > _OFF_PAD or abs(z) > _OFF_FLOOR
    place = f"it reads ({x:.2f}, {y:.2f}, {z:.2f}) m, for a start at ({pad[0]:g}, {pad[1]:g}, 0)"
    yield Finding("start", place if wrong else None)
    nose = f"its nose reads {math.degrees(yaw):+.0f}° from +x"
    yield Finding("heading", nose if abs(yaw) > _OFF_NOSE else None)


def _commands(craft: Crazyflie) -> Iterator[Finding]:
    """The craft cannot turn, so the motors keep pushing the way that it was told to."""
    powers: list[list[int]] = []
    craft.radio.stream(MOTORS, 20, lambda _, row: powers.append(row))
    try:
        craft.arm()
    except Fault as error:  # The moves by hand need no motors. Any other fault ends them too.
        yield Finding("commands", f"not checked, as {error}")
        return
    _log.info("Leave it on the floor. Its motors run three times.")
    for axis, rates in enumerate(_RATE * np.eye(3)):
        craft.pause(_PULSE_SECONDS)
        powers.clear()
        craft.pause(_PULSE_SECONDS, _THRUST, rates.tolist())
        torque, name = TORQUES @ np.sum([[0] * 4, *powers], axis=0), _AXES[3 + axis]
        if not torque.any():
            yield Finding(f"{name} command", "the motors did not answer")
        else:
            yield _compare(f"{name} command", 3 + axis, np.r_[0, 0, 0, torque], "the motors push")
    craft.pause(_PULSE_SECONDS)


def _move(craft: Crazyflie, axis: int) -> Iterator[Finding]:
    """Compares the move that was asked for with the pose, and with the sum of the rates."""
    first, name = craft.frame, _AXES[axis]
    own = np.arange(6) // 3 == axis // 3  # A hand that turns the craft also shifts it.

    def moved(frame: Frame) -> NDArray[Any]:
        turn = hover.angles(frame.state[6:10]) - hover.angles(first.state[6:10])
        shift = frame.state[:3] - first.state[:3]
        return np.asarray(own * np.r_[shift, (turn + np.pi) % (2 * np.pi) - np.pi] / _MOVED)

    frames = _follow(craft, lambda so_far: np.abs(moved(so_far[-1])).max() > 1)
    if frames is None:
        yield Finding(name, f"its estimate did not follow within {_WAIT_SECONDS:g} s")
        return
    yield _compare(name, axis, moved(frames[-1]), "it reads")
    summed = np.diff([frame.time for frame in frames]) @ [_rates(frame) for frame in frames[1:]]
    yield _compare(f"{name} {'rate' if axis > 2 else 'velocity'}", axis, own * summed, "it reads")

    def rests(so_far: list[Frame]) -> bool:
        since = so_far[-1].time - _STILL_SECONDS
        back = axis < 3 or np.abs(moved(so_far[-1])).max() < 0.5
        recent = (_rates(frame) for frame in so_far if frame.time >= since)
        return back and so_far[0].time <= since and all((abs(r) < _STILL).all() for r in recent)

    if _follow(craft, rests) is None:
        raise Fault(f"the craft was not held level and still within {_WAIT_SECONDS:g} s")


def _follow(craft: Crazyflie, done: Callable[[list[Frame]], bool]) -> list[Frame] | None:
    frames = [craft.frame]
    while not done(frames):
        if frames[-1].time > frames[0].time + _WAIT_SECONDS:
            return None
        craft.pause(0)
        frames.append(craft.frame)
    return frames


def _rates(frame: Frame) -> NDArray[Any]:
    return np.concatenate([frame.state[3:6], frame.state[10:]])


def _compare(check: str, axis: int, seen: NDArray[Any], verb: str) -> Finding:
    most = int(np.abs(seen).argmax())
    if most == axis and seen[most] > 0:
        return Finding(check, None)
    sign = "+" if seen[most] > 0 else "-"
    return Finding(check, f"{verb} {sign}{_AXES[most]} where +{_AXES[axis]} is right")
