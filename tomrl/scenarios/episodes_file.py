"""Episodes that any program recorded, as an `.npz` archive laid out like a rollouts file."""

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
_NEEDED = ("state", "observed")
_ENDS = ("done", "terminal", "terminated", "termination", "truncated", "truncation", "timeout")
_READ = (*_NEEDED, *_ENDS, "action", "reward", "state_names", "action_names", "format")
# A rollouts file has these too. They follow from the others, and are worked out again.
_DERIVED = ("token", "belief", "llr", "public_llr", "reference_state", "reference_action")
_LARGEST = 1e30  # Single precision holds it.


class Recording(NamedTuple):
    state: NDArray[Any]  # [episode, step, ·]
    action: NDArray[Any] | None
    observed: NDArray[np.bool_]  # [episode, step]
    reward: NDArray[Any] | None
    done: NDArray[np.bool_] | None = None  # Whether the episode ended before that step.
    unused: tuple[str, ...] = ()  # The names of the file's other arrays.


def read_episodes(path: Path, definition: Definition) -> Recording:
    arrays = fold_keys(read_npz(path, MAX_ENTRIES), str(path))
    check_format(arrays, FORMAT, path)
    for name in set(_READ) - arrays.keys():
        if f"{name}s" in arrays:
            arrays[name] = arrays.pop(f"{name}s")
    if missing := [name for name in _NEEDED if name not in arrays]:
        raise InputError(
            f"{path} lacks {', '.join(missing)}; it needs {', '.join(_NEEDED)}, and has "
            f"{', '.join(arrays)!s:.200}"
        )
    try:
        return _checked(arrays, definition)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(arrays: dict[str, NDArray[Any]], definition: Definition) -> Recording:
    shape = len(np.atleast_1d(arrays["state"])), definition.horizon
    state, action = (
        _columns(arrays, name, names, shape) if name in arrays else None
        for name, names in zip(("state", "action"), definition.columns, strict=True)
    )
    assert state is not None
    observed = _numbers(arrays, "observed", shape)
    _require("observed", observed, (observed == 0) | (observed == 1), "it must be 1 or 0")
    if shape[0] < LEAST_EPISODES:
        raise InputError(f"state has {shape[0]} episodes; an audit needs at least {LEAST_EPISODES}")
    ends = [name for name in _ENDS if name in arrays]
    done = _ends(arrays, ends, observed) if ends else None
    if not ((observed[::2].any() and observed[1::2].any()) or np.any(done)):
        raise InputError("observed marks too few looks to audit")
    if definition.tabular:
        state = _whole("state", state)
    if action is not None:
        action = _whole("action", action) if definition.discrete else action.astype(np.float32)
    reward = _numbers(arrays, "reward", shape) if "reward" in arrays else None
    state = state if definition.tabular else state.astype(np.float32)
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
    return Recording(state, action, observed.astype(bool), reward, done, unused)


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
    marks = {name: _numbers(arrays, name, observed.shape) for name in names}
    for name, done in marks.items():
        _require(name, done, (done == 0) | (done == 1), "it must be 1 or 0")
    done = np.any(list(marks.values()), axis=0)
    marked = np.cumsum(done, axis=1) > 0
    past = np.pad(marked[:, :-1], ((0, 0), (1, 0)))
    _require("observed", observed, ~past | (observed == 0), "no look falls once it is done")
    lone = (done[:, :-1] & ~done[:, 1:]).any()  # A mark that does not stay on is of a last step.
    return past if lone or (marked & (observed != 0)).any() else marked


def _columns(
    arrays: dict[str, NDArray[Any]], name: str, names: tuple[str, ...], shape: tuple[int, int]
) -> NDArray[Any]:
    """In the scenario's order, if the file says what its own is."""
    values = _numbers(arrays, name, (*shape, len(names)))
    listed = [str(each) for each in np.ravel(arrays.get(f"{name}_names", names)).astype(str)]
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
    sized = np.abs(values.astype(np.float64)) <= _LARGEST
    _require(name, values, sized, "it must be a finite number")
    return values.reshape(shape)


def _require(name: str, values: NDArray[Any], valid: NDArray[np.bool_], rule: str) -> None:
    if not valid.all():
        index = np.unravel_index(valid.argmin(), valid.shape)
        raise InputError(f"{name}[{', '.join(map(str, index))}] is {values[index]}; {rule}")
