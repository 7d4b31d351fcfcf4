"""A user's own finite MDP, from JSON or an `.npz` archive."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.text import check_format, finite_number, fold_keys, read_json, read_npz
from tomrl.scenarios.finite.definition import FiniteMdp

FORMAT = 1
MAX_TRANSITIONS = 50_000_000
MAX_HORIZON = 10_000
_MAX_REWARD = 1e9
_ROUNDING = 1.001e-3  # How far from 1 a row that was typed with three decimals may sum.
_RANKS = {
    "transition": 3,
    "reward": 2,
    "reference": 2,
    "initial": 1,
    "goal": 1,
    "horizon": 0,
    "discount": 0,
}

_log = logging.getLogger(__name__)


def read_mdp(path: Path) -> FiniteMdp:
    raw = read_npz(path) if path.suffix.lower() == ".npz" else read_json(path)
    document = fold_keys(raw, str(path))
    check_format(document, FORMAT, path)
    if missing := [key for key in _RANKS if key not in document]:
        raise InputError(f"{path} lacks {', '.join(missing)}; it needs {', '.join(_RANKS)}")
    try:
        return _checked({key: _array(document[key], key, rank) for key, rank in _RANKS.items()})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(arrays: dict[str, NDArray[np.float64]]) -> FiniteMdp:
    states, actions, _ = arrays["transition"].shape
    if not 0 < states**2 * actions <= MAX_TRANSITIONS:
        raise InputError(
            f"transition has {states:,} states and {actions:,} actions; states² × actions must be "
            f"from 1 to {MAX_TRANSITIONS:,}"
        )
    for key in ("transition", "reward", "reference", "initial"):
        wanted = (states, actions, states)[: _RANKS[key]]
        if arrays[key].shape != wanted:
            raise InputError(
                f"{key} has shape {arrays[key].shape}; with {states} states and {actions} actions "
                f"it must be {wanted}"
            )
    reward, goal, horizon, discount = (arrays[k] for k in ("reward", "goal", "horizon", "discount"))
    support = "it must be above 0, or one look at that action would be infinite evidence"
    _require("reference", arrays["reference"], arrays["reference"] > 0, support)
    _require("reward", reward, abs(reward) <= _MAX_REWARD, f"it must be within ±{_MAX_REWARD:g}")
    _require("goal", goal, np.isin(goal, range(states)), f"it must be a state, 0 to {states - 1}")
    whole = np.isin(horizon, range(1, MAX_HORIZON + 1))
    _require("horizon", horizon, whole, f"it must be a whole number from 1 to {MAX_HORIZON:,}")
    _require("discount", discount, (discount > 0) & (discount <= 1), "it must be above 0, up to 1")
    transition, reference, initial = (
        _distributions(key, arrays[key]) for key in ("transition", "reference", "initial")
    )
    states_of_goal = np.unique(goal).astype(np.int64)
    return FiniteMdp(
        transition, reward, reference, initial, states_of_goal, int(horizon), float(discount)
    )


def _distributions(key: str, rows: NDArray[np.float64]) -> NDArray[np.float64]:
    _require(key, rows, rows >= 0, "a probability cannot be negative")
    sums = rows.sum(axis=-1)
    _require(key, sums, abs(sums - 1) <= _ROUNDING, "it must sum to 1", verb="sums to")
    if (error := np.max(abs(sums - 1))) > 1e-5:
        _log.warning("Rows of %s miss 1 by up to %.1g and were scaled to it.", key, error)
    return np.asarray(rows / sums[..., None])


def _require(key: str, values: Any, valid: Any, rule: str, verb: str = "is") -> None:
    if not np.all(valid):
        index = np.unravel_index(np.argmin(valid), np.shape(valid))
        place = "".join(f"[{i}]" for i in index)
        raise InputError(f"{key}{place} {verb} {np.asarray(values)[index]:g}; {rule}")


def _array(value: Any, key: str, rank: int) -> NDArray[np.float64]:
    try:
        array = np.asarray(value)
    except ValueError:  # Lists of unequal length.
        array = np.array(None)
    if array.dtype.kind not in "iuf" or (key != "goal" and array.ndim != rank):
        # An archive's true and false are 1 and 0, but a mask of goals is not a list of states.
        if isinstance(value, np.ndarray) and value.dtype == bool and key != "goal":
            value = value.astype(float)
        array = _walk(value.tolist() if isinstance(value, np.ndarray) else value, key, rank)
    array = array.astype(np.float64).ravel() if key == "goal" else array.astype(np.float64)
    _require(key, array, np.isfinite(array), "it must be a finite number")
    return array


def _walk(value: Any, place: str, rank: int) -> NDArray[np.float64]:
    """The slow way through nested lists, which can say where they go wrong."""
    if rank == 0:
        return np.array(finite_number(value, place))
    if not isinstance(value, list) or not value:
        raise InputError(f"{place} is {value!r:.40}; it must be a list{' of lists' * (rank - 1)}")
    parts = [_walk(item, f"{place}[{i}]", rank - 1) for i, item in enumerate(value)]
    shapes = [part.shape for part in parts]
    usual = max(dict.fromkeys(shapes), key=shapes.count)
    for i, shape in enumerate(shapes):
        if shape != usual:
            raise InputError(
                f"{place}[{i}] has shape {shape} and {place}[{shapes.index(usual)}] has {usual}"
            )
    return np.stack(parts)
