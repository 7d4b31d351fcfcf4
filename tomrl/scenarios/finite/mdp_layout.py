"""The order of a finite MDP's axes, which differs from library to library."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError

Arrays = dict[str, NDArray[np.float64]]
Order = tuple[str, ...]

ROUNDING = 1.001e-3  # How far from 1 a row that was typed with three decimals may sum.
OURS = ("s", "a", "s'")
STATED_BY = {"transition": "axes", "reward": "reward_axes", "reference": "reference_axes"}
_CUSTOMARY: tuple[Order, ...] = (OURS, ("a", "s", "s'"))  # The second is pymdptoolbox's.


def orders(arrays: Arrays, document: Mapping[str, Any]) -> dict[str, Order]:
    """The axes of each table, as the `document` states them or as only they can be."""
    states, actions = _sizes(arrays)
    sizes = {"s": states, "s'": states, "a": actions}
    fitting = {key: _fitting(key, arrays[key], sizes, document) for key in STATED_BY}
    if (shape := arrays["initial"].shape) != (states,):
        raise InputError(f"initial has shape {shape}; with {states} states it must be {(states,)}")
    transition = _transition_order(arrays["transition"], fitting["transition"])
    found = {"transition": transition}
    for key in ("reward", "reference"):
        choices = [transition] if transition in fitting[key] else fitting[key]
        # Libraries that put actions first in the transitions disagree about the other tables.
        if len(choices) > 1 and (arrays[key].ndim == 3 or _actions_first(transition)):
            if key == "reference":
                choices = _summing_to_one(arrays[key], choices, "a")
            _refuse_ambiguity(key, arrays[key], choices)
        found[key] = choices[0]
    return found


def in_our_order(table: NDArray[np.float64], order: Order) -> NDArray[np.float64]:
    return table.transpose([order.index(axis) for axis in OURS if axis in order])


def spelled(order: Order) -> str:
    return "".join(f"[{axis}]" for axis in order)


def _sizes(arrays: Arrays) -> tuple[int, int]:
    """By `initial` and `reference` if they agree, and otherwise by `transition`."""
    (states,), table = arrays["initial"].shape, arrays["reference"].shape
    if states in table and arrays["reward"].shape in (table, table[::-1], (states,)):
        return states, sum(table) - states
    shape = arrays["transition"].shape
    states = sorted(shape)[1] if len(set(shape)) < 3 else shape[0]
    return states, sum(shape) - 2 * states if len(set(shape)) < 3 else shape[1]


def _fitting(
    key: str, table: NDArray[np.float64], sizes: dict[str, int], document: Mapping[str, Any]
) -> list[Order]:
    """The orders that the table's shape allows: all, with ours first, or just the stated one."""
    ours, stated = OURS[: table.ndim], document.get(STATED_BY[key])
    choices: list[Order] = list(itertools.permutations(ours))
    if stated is not None:
        if (order := tuple(re.findall("s'?|a", str(stated).lower()))) not in choices:
            raise InputError(
                f"{STATED_BY[key]} is {stated!s:.40}; write the order of {key}'s axes, as in "
                f'"{",".join(ours)}"'
            )
        choices = [order]
    shapes = {order: tuple(sizes[axis] for axis in order) for order in choices}
    if table.shape not in shapes.values():
        raise InputError(
            f"{key} has shape {table.shape}; with {sizes['s']} states and {sizes['a']} actions, "
            f"{key}{spelled(choices[0])} must be {shapes[choices[0]]}"
        )
    return [order for order in choices if shapes[order] == table.shape]


def _transition_order(transition: NDArray[np.float64], fitting: list[Order]) -> Order:
    sound = _summing_to_one(transition, fitting, "s'")
    choices = [order for order in _CUSTOMARY if order in sound] or sound
    _refuse_ambiguity("transition", transition, choices)
    return choices[0]


def _summing_to_one(table: NDArray[np.float64], choices: list[Order], axis: str) -> list[Order]:
    """If no order makes every row do so, the nearest alone is left, to name the faulty row by."""
    shares = [np.mean(abs(table.sum(each.index(axis)) - 1) <= ROUNDING) for each in choices]
    sound = [each for each, share in zip(choices, shares, strict=True) if share == 1]
    return sound or [choices[np.argmax(shares)]]


def _actions_first(order: Order) -> bool:
    return order.index("a") < order.index("s")


def _refuse_ambiguity(key: str, table: NDArray[np.float64], choices: list[Order]) -> None:
    first, *others = choices
    for other in others:
        if not np.array_equal(in_our_order(table, first), in_our_order(table, other)):
            raise InputError(
                f"{key} could be {spelled(first)} or {spelled(other)}, as both fit its shape "
                f'{table.shape}. Give the order of its axes: add "{STATED_BY[key]}": '
                f'"{",".join(first)}", or else "{",".join(other)}"'
            )
