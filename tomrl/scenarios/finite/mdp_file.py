"""A user's own finite MDP, from JSON or an `.npz` archive."""

import collections
import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.text import check_format, finite_number, fold_keys, read_json, read_npz
from tomrl.scenarios.finite import mdp_layout
from tomrl.scenarios.finite.definition import FiniteMdp
from tomrl.scenarios.finite.mdp_layout import OURS, STATED_BY, Order

FORMAT = 1
MAX_TRANSITIONS = 50_000_000
MAX_HORIZON = 10_000
_MAX_REWARD = 1e9
_MAX_VALUES = 60_000_000
_LISTED = 8
_RANKS = {  # The usual number of axes comes first.
    "transition": (3,),
    "reward": (2, 1, 3),
    "reference": (2,),
    "initial": (1,),
    "goal": (1,),
    "horizon": (0,),
    "discount": (0,),
}
# Keys by which other libraries change the model. To leave one out would be to solve another MDP.
_RULES = re.compile("termin|done|absorb|mask|valid|avail|allow|legal|forbid")

_log = logging.getLogger(__name__)


def read_mdp(path: Path) -> FiniteMdp:
    archive = path.suffix.lower() == ".npz"
    raw = read_npz(path, MAX_TRANSITIONS) if archive else read_json(path, _MAX_VALUES)
    document = fold_keys(raw, str(path))
    if {"format", "shape", "data"} <= document.keys() and "transition" not in document:
        raise InputError(
            f"{path} is one sparse matrix, as scipy.sparse.save_npz writes it. An MDP needs "
            f"{', '.join(_RANKS)}: save them with numpy.savez, after toarray() for a sparse one"
        )
    check_format(document, FORMAT, path)
    if missing := [key for key in _RANKS if key not in document]:
        raise InputError(
            f"{path} lacks {', '.join(missing)}; it needs {', '.join(_RANKS)}, and has "
            f"{', '.join(document) or 'nothing':.200}"
        )
    if str(document.get("kind")) == FiniteMdp.kind:  # A run's own scenario.npz.
        document = {"axes": ",".join(OURS)} | {k: v for k, v in document.items() if k != "kind"}
    unused = sorted(document.keys() - {*_RANKS, *STATED_BY.values(), "format"})
    try:
        _refuse_rules({key: document[key] for key in unused})
        arrays = {key: _array(document[key], key) for key in _RANKS if key != "goal"}
        orders = mdp_layout.orders(arrays, document)
        notes = [f"{key}{mdp_layout.spelled(order)}" for key, order in orders.items()]
        arrays["goal"] = _goal(document["goal"], len(arrays["initial"]), notes)
        mdp = _checked(arrays, orders)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    goal = ", ".join(map(str, mdp.goal[:_LISTED])) + ", ..." * (len(mdp.goal) > _LISTED)
    facts = [f"{mdp.states:,} states and {mdp.actions:,} actions", *notes, f"goal states [{goal}]"]
    _log.log(
        logging.WARNING if unused else logging.INFO,
        "Read %s: %s. Left out: %.200s.",
        *(path, "; ".join(facts), ", ".join(map(repr, unused)) or "nothing"),
    )
    return mdp


def _refuse_rules(unused: dict[str, Any]) -> None:
    for key, value in unused.items():
        if _RULES.search(key) and np.size(np.asarray(value, object)) and not isinstance(value, str):
            raise InputError(
                f"{key!r:.40} cannot be used. Write it into the model and remove the key: a state "
                "that ends the episode leads only to itself and pays 0, and a forbidden action "
                f"has a penalty of up to {_MAX_REWARD:g} as its reward"
            )


def _goal(value: Any, states: int, notes: list[str]) -> NDArray[np.float64]:
    """A list of states, or a mask with an entry for each."""
    items, grouped = value.tolist() if isinstance(value, np.ndarray) else value, False
    while isinstance(items, list) and items and all(isinstance(item, list) for item in items):
        grouped |= any(len(item) > 1 for item in items)
        items = [entry for item in items for entry in item]
    items = items if isinstance(items, list) else [items]
    if truths := bool(items) and all(isinstance(item, bool) for item in items):
        items = list(map(int, items))
    goal = np.array([finite_number(item, f"goal[{i}]") for i, item in enumerate(items)])
    binary, repeats = np.isin(goal, (0, 1)).all(), len(np.unique(goal)) < len(goal)
    if binary and len(goal) == states and (truths or repeats or goal.tolist() == [1]):
        notes.append("goal as a mask")
        return np.flatnonzero(goal).astype(np.float64)
    if grouped and not truths:
        raise InputError(
            f"goal is {value!s:.40}, whose rows could be a cell's coordinates or lists of states. "
            "Write one flat list of the states' numbers, or a mask with an entry for each state"
        )
    if truths or (repeats and (binary or len(goal) == states)):
        raise InputError(
            f"goal looks like a mask, which needs a true or a false for each of the {states} "
            f"states; it has {len(goal)} entries. A list of states names each once"
        )
    if binary and len(goal) == states == 2:
        raise InputError(
            "goal could be a mask or a list of states; write the mask with true and false"
        )
    return goal


def _checked(arrays: mdp_layout.Arrays, orders: dict[str, Order]) -> FiniteMdp:
    arrays = arrays | {key: mdp_layout.in_our_order(arrays[key], orders[key]) for key in orders}
    states, actions, _ = arrays["transition"].shape
    if not 0 < states**2 * actions <= MAX_TRANSITIONS:
        raise InputError(
            f"transition has {states:,} states and {actions:,} actions; states² × actions must be "
            f"from 1 to {MAX_TRANSITIONS:,}"
        )
    reward, goal, horizon, discount = (arrays[k] for k in ("reward", "goal", "horizon", "discount"))
    if reward.ndim == 3:
        reward = (arrays["transition"] * reward).sum(axis=2)
    support = "it must be above 0, or one look at that action would be infinite evidence"
    _require(
        "reference", arrays["reference"], arrays["reference"] > 0, support, orders["reference"]
    )
    limit = f"it must be within ±{_MAX_REWARD:g}"
    _require("reward", reward, abs(reward) <= _MAX_REWARD, limit, orders["reward"])
    _require("goal", goal, np.isin(goal, range(states)), f"it must be a state, 0 to {states - 1}")
    whole = np.isin(horizon, range(1, MAX_HORIZON + 1))
    _require("horizon", horizon, whole, f"it must be a whole number from 1 to {MAX_HORIZON:,}")
    _require("discount", discount, (discount > 0) & (discount <= 1), "it must be above 0, up to 1")
    transition, reference, initial = (
        _distributions(key, arrays[key], orders.get(key, ()))
        for key in ("transition", "reference", "initial")
    )
    reward = np.broadcast_to(reward.reshape(states, -1), (states, actions)).copy()
    states_of_goal = np.unique(goal).astype(np.int64)
    return FiniteMdp(
        transition, reward, reference, initial, states_of_goal, int(horizon), float(discount)
    )


def _distributions(key: str, rows: NDArray[np.float64], order: Order) -> NDArray[np.float64]:
    _require(key, rows, rows >= 0, "a probability cannot be negative", order)
    sums = rows.sum(axis=-1)
    _require(key, sums, abs(sums - 1) <= mdp_layout.ROUNDING, "it must sum to 1", order, "sums to")
    if (error := np.max(abs(sums - 1))) > 1e-5:
        _log.warning("Rows of %s miss 1 by up to %.1g and were scaled to it.", key, error)
    return np.ascontiguousarray(rows / sums[..., None])


def _require(
    key: str, values: Any, valid: Any, rule: str, order: Order = (), verb: str = "is"
) -> None:
    """The `values` are in our order, and a fault is named in the file's `order`."""
    if not np.all(valid):
        index = np.unravel_index(np.argmin(valid), np.shape(valid))
        at = dict(zip(OURS, index, strict=False))
        place = "".join(f"[{at.get(axis, ':')}]" for axis in order or at).removesuffix("[:]")
        raise InputError(f"{key}{place} {verb} {np.asarray(values)[index]:g}; {rule}")


def _array(value: Any, key: str) -> NDArray[np.float64]:
    try:
        array = np.asarray(value)
    except ValueError:  # Lists of unequal length.
        array = np.array(None)
    rank = depth if (depth := _depth(value)) in _RANKS[key] else _RANKS[key][0]
    if array.dtype.kind not in ("biuf" if rank else "iuf") or array.ndim != rank:
        if isinstance(value, np.ndarray) and value.size > 1:
            raise InputError(
                f"{key} holds {value.dtype} in the shape {value.shape}; it must hold numbers, "
                f"with {rank} axes"
            )
        array = _walk(value.tolist() if isinstance(value, np.ndarray) else value, key, rank)
    array = array.astype(np.float64, copy=False)
    _require(key, array, np.isfinite(array), "it must be a finite number")
    return array


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list) and value else np.ndim(value)


def _walk(value: Any, place: str, rank: int) -> NDArray[np.float64]:
    """The slow way through nested lists, which can say where they go wrong."""
    if rank == 0:
        return np.array(finite_number(value, place))
    if not isinstance(value, list) or not value:
        raise InputError(f"{place} is {value!r:.40}; it must be a list{' of lists' * (rank - 1)}")
    parts = [_walk(item, f"{place}[{i}]", rank - 1) for i, item in enumerate(value)]
    shapes = [part.shape for part in parts]
    usual = collections.Counter(shapes).most_common(1)[0][0]
    for i, shape in enumerate(shapes):
        if shape != usual:
            raise InputError(
                f"{place}[{i}] has shape {shape} and {place}[{shapes.index(usual)}] has {usual}"
            )
    return np.stack(parts)
