"""The order of a finite MDP's axes, which differs from library to library."""

import itertools
import logging
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError

Arrays = dict[str, NDArray[np.float64]]
Order = tuple[str, ...]

ROUNDING = 1.001e-3  # How far from 1 a row that was typed with three decimals may sum.
_OURS = ("s", "a", "s'")
_CUSTOMARY = (_OURS, ("a", "s", "s'"))  # The second is pymdptoolbox's.

_log = logging.getLogger(__name__)


def in_order(arrays: Arrays, axes: Any, notes: list[str]) -> Arrays:
    """With `transition[s][a][s']`, `reward[s][a]` and `reference[s][a]`. It adds to `notes`."""
    states, actions = _sizes(arrays)
    transition, reward = arrays["transition"], arrays["reward"]
    order = _order(transition, {"s": states, "s'": states, "a": actions}, axes)
    notes.append(f"transition{_spelled(order)}")
    moved = [order.index(axis) for axis in _OURS]
    arrays = arrays | {"transition": transition.transpose(moved)}
    if reward.shape == transition.shape:
        notes.append(f"reward{_spelled(order)}, averaged over s'")
        arrays["reward"] = (transition * reward).transpose(moved).sum(axis=2)
    for key, wanted in (
        ("reward", (states, actions)),
        ("reference", (states, actions)),
        ("initial", (states,)),
    ):
        if (shape := arrays[key].shape) != wanted and shape == wanted[::-1]:
            notes.append(f"{key}[a][s]")
            arrays[key] = np.ascontiguousarray(arrays[key].T)
        elif shape != wanted:
            raise InputError(
                f"{key} has shape {shape}; with {states} states and {actions} actions it must be "
                f"{wanted}"
            )
    return arrays


def _sizes(arrays: Arrays) -> tuple[int, int]:
    """By `initial` and `reference` if they agree, and otherwise by `transition`."""
    (states,), table = arrays["initial"].shape, arrays["reference"].shape
    if states in table and table in (arrays["reward"].shape, arrays["reward"].shape[::-1]):
        return states, sum(table) - states
    shape = arrays["transition"].shape
    states = sorted(shape)[1] if len(set(shape)) < 3 else shape[0]
    return states, sum(shape) - 2 * states if len(set(shape)) < 3 else shape[1]


def _order(transition: NDArray[np.float64], sizes: dict[str, int], axes: Any) -> Order:
    """The stated one, or else the one that the shape and the sums leave."""
    stated = None if axes is None else tuple(re.findall("s'?|a", str(axes).lower()))
    if stated is not None and sorted(stated) != sorted(_OURS):
        raise InputError(
            f"""axes is {axes!s:.40}; write the order of transition's, as in "a,s,s'" """
        )
    fitting = [
        order
        for order in ([stated] if stated else itertools.permutations(_OURS))
        if transition.shape == tuple(sizes[axis] for axis in order)
    ]
    if not fitting:
        order = stated or _OURS
        raise InputError(
            f"transition has shape {transition.shape}; with {sizes['s']} states and {sizes['a']} "
            f"actions, transition{_spelled(order)} must be {tuple(sizes[a] for a in order)}"
        )
    sound = [o for o in fitting if np.allclose(transition.sum(o.index("s'")), 1, 0, ROUNDING)]
    usual = [order for order in _CUSTOMARY if order in (sound or fitting)]
    if len(usual) == len(sound[:2]) == 2 and not np.array_equal(
        transition, transition.swapaxes(0, 1)
    ):
        _log.warning(
            "With as many states as actions, the shape does not tell the order of transition's "
            """axes. It is read as [s][a][s']; say so with axes = "s,a,s'", or else "a,s,s'"."""
        )
    if usual or len(sound or fitting) == 1:
        return (usual or sound or fitting)[0]
    raise InputError(
        f"transition is not in the order [s][a][s'], and could be "
        f"{' or '.join(map(_spelled, (sound or fitting)[:2]))}; give the order of its axes, as in "
        f'axes = "{",".join((sound or fitting)[0])}"'
    )


def _spelled(order: Order) -> str:
    return "".join(f"[{axis}]" for axis in order)
