"""A robot's own logs, with a row for each step: the state, the action and whether a token came."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.headers import column_name
from tomrl.files.names import FLIGHT_ROWS
from tomrl.files.table import EPISODE, LABEL, Table
from tomrl.files.tables import Wanted, read_table
from tomrl.scenarios.definition import Definition

MAX_ROWS = 1_000_000  # Of one file.
MAX_ENTRIES = 2**27  # Episodes × horizon × the size of a state.
_LARGEST = 1e9
_NAMES = {"step": ("step", "steps", "timestep"), "token": ("token", "tokens")}
_OPTIONAL = {
    LABEL: EPISODE,
    "observed": ("observed", "looked", "seen"),
    "listening": ("listening",),
    "reward": ("reward",),
}


class Steps(NamedTuple):
    """Each array begins with the axes `[episode, step]`, and is 0 where no row was `logged`."""

    state: NDArray[np.float32]
    action: NDArray[np.float32]
    logged: NDArray[np.bool_]
    token: NDArray[np.bool_]
    heard: NDArray[np.bool_]  # Whether a token could have been logged.
    observed: NDArray[np.bool_] | None  # The true looks, if every log has them.
    reward: NDArray[np.float32] | None


def read_steps(
    paths: Sequence[Path], definition: Definition, needs_actions: bool = True
) -> tuple[Steps, list[str]]:
    """The episodes of all these logs, and a sentence on how each was read.

    A folder stands for the flight log in it. An episode that is given twice counts once.
    """
    logs = (read_log(path, definition, needs_actions=needs_actions) for path in paths)
    parts, readings = zip(*logs, strict=True)
    if len({part.action.shape[2] for part in parts}) > 1:
        raise InputError("some of the logs have actions and some have none")
    fields: Any = (
        None if any(part is None for part in each) else np.concatenate(each)
        for each in zip(*parts, strict=True)
    )
    steps = Steps(*fields)
    whole = zip(steps.state, steps.action, steps.token, strict=True)
    first: dict[bytes, int] = {}
    for episode, arrays in enumerate(whole):
        first.setdefault(b"".join(each.tobytes() for each in arrays), episode)
    repeats = len(steps.state) - len(first)
    again = [f"Left out as repeats of earlier ones: {repeats:,} episodes."] * bool(repeats)
    return chosen(steps, list(first.values())), [*readings, *again]


def chosen(steps: Steps, episodes: Any) -> Steps:
    return Steps._make(None if each is None else each[episodes] for each in steps)


def read_log(
    path: Path, definition: Definition, text: str | None = None, needs_actions: bool = True
) -> tuple[Steps, str]:
    """`text` stands for the file's, as while it is still being written."""
    path = path / FLIGHT_ROWS if path.is_dir() else path
    (states, actions), horizon = definition.columns, definition.horizon
    table = read_table(path, _wanted(definition, needs_actions), text)
    actions = actions if actions[0] in table.columns else ()
    extras = table.columns.keys() - {*states, *actions}
    table.columns["token"] = [cell or "0" for cell in table.columns["token"]]
    episode, step = _places(table, horizon)
    whole = np.all([table.filled(name) for name in (*states, *actions)], axis=0)
    table = table.only(whole, "rows that lack a part of the state or the action")
    table = table.only(step[whole] < horizon, "rows after an episode's last step")
    episode, step = (each[whole & (step < horizon)] for each in (episode, step))
    columns = {name: definition.read_column(table, name) for name in (*states, *actions)}
    for name, values in columns.items():
        table.require(name, np.abs(values) <= _LARGEST, "it is too large to be a measurement")
    columns = definition.read_looks(table, columns | {LABEL: episode, "step": step}, [])
    values = np.column_stack([columns[name] for name in (*states, *actions)])
    first = _without_repeats(table, np.column_stack([episode, step, values]))
    labels, episode = np.unique(episode, return_inverse=True)
    if len(labels) * horizon * values.shape[1] > MAX_ENTRIES:
        raise InputError(f"{path} has {len(labels):,} episodes, which are too many; split it")

    def laid_out(rows: NDArray[Any], kind: type = np.float32) -> NDArray[Any]:
        array: NDArray[Any] = np.zeros((len(labels), horizon, *rows.shape[1:]), kind)
        array[episode, step] = rows
        return array

    flags = {n: laid_out(table.flags(n), bool) for n in extras & {"token", "observed", "listening"}}
    logged, token = laid_out(np.ones(len(step)), bool), flags["token"]
    # The bridge stops listening when tokens are overdue. Only if none ever came was it deaf.
    deaf = (logged & ~flags.get("listening", logged)).any(axis=1) & ~token.any(axis=1)
    paid = "reward" in extras and table.filled("reward").all()
    state, action = map(laid_out, np.split(values, [len(states)], axis=1))
    reward, heard = laid_out(table.numbers("reward")) if paid else None, logged & ~deaf[:, None]
    steps = Steps(state, action, logged, token, heard, flags.get("observed"), reward)
    held = f"{len(labels):,} episode{'s' * (len(labels) > 1)} with {token.sum():,} tokens"
    return steps, str(table.only(first, "repeated rows").account(held)["reading"])


def _wanted(definition: Definition, needs_actions: bool) -> Wanted:
    names = [*definition.columns[0], *definition.columns[1]]
    own = {column_name(name) for name in names}
    if len(own) < len(names) or own & {*_NAMES, LABEL}:
        raise InputError(
            "the scenario's state and action names cannot be told apart in a header, from each "
            "other or from step, token and episode"
        )
    free = {
        name: [each for each in aliases if each not in own]
        for name, aliases in (_NAMES | _OPTIONAL).items()
        if name not in own
    }
    layout = {"step": free.pop("step"), **{name: [column_name(name)] for name in names}}
    layout["token"] = free.pop("token")
    idle = {name: each for name, each in layout.items() if name not in definition.columns[1]}
    return Wanted([layout] if needs_actions else [layout, idle], free, MAX_ROWS, "steps")


def _places(table: Table, horizon: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each row's episode, and its step within that."""
    step, episode = table.counts("step", 2**53).astype(np.intp), table.episodes()[1]
    starts = np.diff(step, prepend=step[0]) < 0
    if LABEL not in table.columns and (step[starts] <= step.min() + 1).all():
        episode = np.cumsum(starts)  # Episodes that follow one another each count anew.
    first = np.full(episode.max() + 1, step.max())
    np.minimum.at(first, episode, step)
    if LABEL in table.columns and step.max() > horizon:  # One count may run through all of them.
        step = step - first[episode]
    rule = (
        f"this scenario's episodes have {horizon:,} steps. If the log is of this scenario, tell "
        "its episodes apart in a column headed episode"
    )
    table.require("step", step <= horizon, rule)
    return episode, step


def _without_repeats(table: Table, rows: NDArray[Any]) -> NDArray[np.bool_]:
    """Which `rows` repeat no earlier one. Each begins with its episode and its step."""
    distinct, first = np.unique(rows, axis=0, return_index=True)
    if (clash := (distinct[1:, :2] == distinct[:-1, :2]).all(axis=1)).any():
        one, other = sorted(first[clash.argmax() :][:2])
        rule = f"line {table.lines[one]} has another state at that step"
        raise table.error("step", other, f"{rule}; tell them apart in a column headed episode")
    return np.isin(np.arange(len(rows)), first)
