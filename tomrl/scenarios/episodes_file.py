"""Episodes that any program recorded, as an `.npz` archive laid out like a rollouts file."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.text import check_format, fold_keys, read_npz
from tomrl.scenarios.definition import Definition

FORMAT = 1
LEAST_EPISODES = 16
MAX_ENTRIES = 2**27  # Of one array.
MAX_COLUMNS, MAX_STEPS = 128, 10_000  # Of a state or an action, and of an episode.
_NEEDED = ("state", "observed")
_ENDS = ("done", "terminal", "terminated", "termination", "truncated", "truncation", "timeout")
_READ = (*_NEEDED, *_ENDS, "action", "reward", "state_names", "action_names", "format")
# A rollouts file has these too. They follow from the others, and are worked out again.
_DERIVED = (
    *("token", "belief", "llr", "public_llr", "reading", "sees_end"),
    *("reference_state", "reference_action"),
)
_LARGEST = 1e30  # Single precision holds it.
_MOST_FILLED = 1e-3  # The share of rows that may look like filling by chance.


class Recording(NamedTuple):
    state: NDArray[Any]  # [episode, step, ·]
    action: NDArray[Any] | None
    observed: NDArray[np.bool_]  # [episode, step]
    reward: NDArray[Any] | None
    done: NDArray[np.bool_] | None = None  # Whether the episode ended before that step.
    unused: tuple[str, ...] = ()  # The names of the file's other arrays.
    columns: tuple[tuple[str, ...], ...] = ()  # The names of the state's and the action's entries.
    named: tuple[bool, ...] = ()  # Whether the file gave each of the two.

    def gaps(self) -> NDArray[np.intp]:
        """The steps before each look: since the last one, or since just before the episode."""
        episode, step = np.nonzero(self.observed)
        return np.where(np.diff(episode, prepend=-1), step + 1, np.diff(step, prepend=0))

    def digest(self) -> str:
        content = b"".join(x.tobytes() for x in self[:5] if isinstance(x, np.ndarray))
        return hashlib.sha256(content).hexdigest()[:16]


def read_episodes(
    path: Path, definition: Definition | None = None, needed: tuple[str, ...] = _NEEDED
) -> Recording:
    return from_arrays(read_npz(path, MAX_ENTRIES), path, definition, needed)


def from_arrays(
    arrays: dict[str, NDArray[Any]],
    path: Path,
    definition: Definition | None = None,
    needed: tuple[str, ...] = _NEEDED,
) -> Recording:
    """Without a `definition` the arrays give their own shapes, keep their precision, and may be
    NaN between looks. If `observed` is not `needed`, by default every step is."""
    arrays = fold_keys(arrays, str(path))
    check_format(arrays, FORMAT, path)
    for name in set(_READ) - arrays.keys():
        if f"{name}s" in arrays:
            arrays[name] = arrays.pop(f"{name}s")
    if missing := [name for name in needed if name not in arrays]:
        raise InputError(
            f"{path} lacks {', '.join(missing)}; it needs {', '.join(needed)}, and has "
            f"{', '.join(arrays)!s:.200}"
        )
    try:
        return _checked(arrays, definition)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(arrays: dict[str, NDArray[Any]], definition: Definition | None) -> Recording:
    if definition:
        horizon, columns = definition.horizon, definition.columns
    else:
        columns = _own_names(arrays, "state", "x"), _own_names(arrays, "action", "u")
        horizon = arrays["state"].shape[1]
    shape = len(np.atleast_1d(arrays["state"])), horizon
    state, action = (
        _columns(arrays, name, names, shape) if name in arrays else None
        for name, names in zip(("state", "action"), columns, strict=True)
    )
    assert state is not None
    observed = _marks(arrays, "observed", shape) if "observed" in arrays else np.zeros(shape, bool)
    if shape[0] < LEAST_EPISODES:
        raise InputError(f"state has {shape[0]} episodes; at least {LEAST_EPISODES} are needed")
    ends = [name for name in _ENDS if name in arrays]
    if "sees_end" in arrays and "done" in ends:  # An audit that sees ends draws those looks anew.
        observed = observed & ~_marks(arrays, "done", shape)
    done = _ends(arrays, ends, observed) if ends else None
    if "observed" not in arrays:
        observed = ~(observed if done is None else done)
    if not ((observed[::2].any() and observed[1::2].any()) or (definition and np.any(done))):
        raise InputError("observed marks too few looks to audit")
    reward = _numbers(arrays, "reward", shape) if "reward" in arrays else None
    spared = np.zeros(shape, bool) if definition else ~observed
    for name, values in {"state": state, "action": action}.items():
        _require_finite(name, values, spared[..., None])
    _require_finite("reward", reward, spared & (False if done is None else done))
    if definition:
        state = _whole("state", state) if definition.tabular else state.astype(np.float32)
        if action is not None:
            action = _whole("action", action) if definition.discrete else action.astype(np.float32)
    unused = tuple(name for name in arrays if name not in _READ + _DERIVED)
    for name in unused:
        if done is None and _may_mark_ends(arrays[name], shape):
            raise InputError(
                f"{name!r:.60} may say where episodes end, which changes the result. If it does, "
                "save that as done[episode, step]; if not, add a done of zeros or leave it out"
            )
        if action is None and arrays[name].shape[:2] == shape:
            raise InputError(
                f"{name!r:.60} may hold the actions, which change the result. If it does, name it "
                "action; if not, leave it out"
            )
    named = "state_names" in arrays, "action_names" in arrays
    return Recording(state, action, observed, reward, done, unused, columns, named)


def _own_names(arrays: dict[str, NDArray[Any]], name: str, letter: str) -> tuple[str, ...]:
    """The file's names for the entries of that array, or else the `letter` and a number."""
    if name not in arrays:
        return ()
    shape = arrays[name].shape
    size = shape[2] if len(shape) == 3 else 1
    if len(shape) not in (2, 3) or not (0 < shape[1] <= MAX_STEPS and 0 < size <= MAX_COLUMNS):
        raise InputError(
            f"{name} has shape {shape}; it must be (episodes, steps, entries), with at most "
            f"{MAX_STEPS:,} steps and {MAX_COLUMNS} entries"
        )
    names = _listed(arrays, name, tuple(f"{letter}{index}" for index in range(size)))
    if not len(names) == len({each.strip().lower() for each in names}) == size:
        raise InputError(f"{name}_names is {names!s:.200}; it must hold {size} different names")
    return tuple(names)


def _listed(arrays: dict[str, NDArray[Any]], name: str, default: tuple[str, ...]) -> list[str]:
    return [str(each) for each in np.ravel(arrays.get(f"{name}_names", default)).astype(str)]


def _may_mark_ends(values: NDArray[Any], shape: tuple[int, int]) -> bool:
    """Whether it could be the episodes' lengths, or a mask of their steps."""
    if values.dtype.kind not in "biuf":
        return False
    if values.squeeze().shape == shape[:1]:
        return bool(np.isin(values, range(1, shape[1] + 1)).all() and values.min() < shape[1])
    return values.shape in (shape, (*shape, 1)) and bool(np.isin(values, (0, 1)).all())


def _whole(name: str, values: NDArray[Any]) -> NDArray[np.int32]:
    _require(name, values, values == np.round(values), "it must be a whole number")
    return values.astype(np.int32)


def _ends(
    arrays: dict[str, NDArray[Any]], names: list[str], observed: NDArray[Any]
) -> NDArray[np.bool_]:
    """Many programs mark an episode's last step, or only that. A step with a look was running."""
    done = np.any([_marks(arrays, name, observed.shape) for name in names], axis=0)
    marked = np.cumsum(done, axis=1) > 0
    past = np.pad(marked[:, :-1], ((0, 0), (1, 0)))
    _require("observed", 1 * observed, ~(past & observed), "no look falls once it is done")
    lone = (done[:, :-1] & ~done[:, 1:]).any()  # A mark that does not stay on is of a last step.
    return past if lone or (marked & observed).any() else marked


def _columns(
    arrays: dict[str, NDArray[Any]], name: str, names: tuple[str, ...], shape: tuple[int, int]
) -> NDArray[Any]:
    """In the scenario's order, if the file says what its own is."""
    values = _numbers(arrays, name, (*shape, len(names)))
    listed = _listed(arrays, name, names)
    if listed == list(names):
        return values
    theirs, ours = ([each.strip().lower() for each in side] for side in (listed, names))
    if sorted(theirs) != sorted(ours) or len(set(ours)) < len(ours):
        raise InputError(f"{name}_names is {listed!s:.200}; the scenario's are {list(names)}")
    return values[..., [theirs.index(each) for each in ours]]


def _numbers(arrays: dict[str, NDArray[Any]], name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    values = arrays[name]
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {values.dtype}; it must hold real numbers")
    # A last axis of one may be there or not.
    if values.shape != shape and {values.shape, shape} != {shape[:2], (*shape[:2], 1)}:
        axes = ", ".join(["episodes", "steps", "entries"][: len(shape)])
        raise InputError(f"{name} has shape {values.shape}; it must be {shape}: {axes}")
    return values.reshape(shape)


def _marks(arrays: dict[str, NDArray[Any]], name: str, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    values = _numbers(arrays, name, shape)
    _require(name, values, (values == 0) | (values == 1), "it must be 1 or 0")
    return values.astype(bool)


def _require_finite(name: str, values: NDArray[Any] | None, spared: NDArray[np.bool_]) -> None:
    if values is not None:
        sized = np.abs(values.astype(np.float64)) <= _LARGEST
        _require(name, values, sized | spared, "it must be a finite number")


def _require(name: str, values: NDArray[Any], valid: NDArray[np.bool_], rule: str) -> None:
    if not valid.all():
        index = np.unravel_index(valid.argmin(), valid.shape)
        raise InputError(f"{name}[{', '.join(map(str, index))}] is {values[index]}; {rule}")


def logged_steps(recording: Recording) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The steps at which an episode was running, and those of them whose rows are real.

    A program that logs only the looks fills the other rows with zeros, NaN or the row before. So
    the rows between looks are real unless they are like that more often than the looks are.
    """
    seen, parts = recording.observed, [x for x in recording[:2] if x is not None]
    broken = np.any([~(np.abs(x.astype(float)) <= _LARGEST).all(axis=2) for x in parts], axis=0)
    idle = np.array([~x.any(axis=2) for x in parts])
    idle[:, :, 1:] |= np.array([(x[:, 1:] == x[:, :-1]).all(axis=2) for x in parts])
    done = recording.done
    if done is None:  # If states do not repeat otherwise, a last run of such rows is padding.
        stale, done = idle[0] | broken, np.zeros(seen.shape, bool)
        watched_later = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
        if stale[:, 1:].sum(where=watched_later[:, 1:]) <= _MOST_FILLED * watched_later.sum():
            done = np.logical_and.accumulate((stale & ~seen)[:, ::-1], axis=1)[:, ::-1]
    between = ~done & ~seen
    between[:, 0] &= seen[:, 0].any()  # Every episode may start at 0.
    usual, found = (idle[:, rows].sum(axis=1) / max(rows.sum(), 1) for rows in (seen, between))
    filled = found > usual + _MOST_FILLED + 4 * np.sqrt(usual / seen.sum())
    return ~done, seen if filled.any() or (broken & ~done).any() else ~done
