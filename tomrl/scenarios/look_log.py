"""A user's log of looks: `episode,step`, then the scenario's state and action."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.tables import Table, column_name, parse_number, read_table
from tomrl.scenarios.definition import Definition

MAX_LOOKS = 500_000
MAX_STEP = 10**7
_LARGEST = 1e9


class LookLog(NamedTuple):
    """In order of episode and step."""

    labels: list[int] | list[str]
    episode: NDArray[np.intp]  # Into `labels`.
    step: NDArray[np.intp]
    state: NDArray[Any]
    action: NDArray[Any]


def read_looks(path: Path, definition: Definition, origin: Sequence[float]) -> LookLog:
    """Rows may come in any order and may repeat. With an `origin`, x and y may be in degrees."""
    states, actions = definition.columns
    layout: dict[str, Sequence[str]] = {
        name: [column_name(name)] for name in ("episode", "step", *states, *actions)
    }
    if len({names[0] for names in layout.values()}) < 2 + len(states) + len(actions):
        raise InputError("the scenario's state and action names cannot be told apart in a header")
    table = read_table(path, *definition.log_layouts(layout))
    if len(table.lines) > MAX_LOOKS:
        raise InputError(f"{path} has {len(table.lines):,} looks; the limit is {MAX_LOOKS:,}")
    columns = {name: table.numbers(name) for name in table.columns if name != "episode"}
    for name, values in columns.items():
        table.require(name, np.abs(values) <= _LARGEST, "it is too large to be a measurement")
    table.require_whole("step", columns["step"], MAX_STEP)
    columns = definition.read_looks(table, columns, origin)
    labels, episode = _episodes(table)
    rows = np.column_stack([episode, columns["step"], *(columns[n] for n in (*states, *actions))])
    rows, first = np.unique(rows, axis=0, return_index=True)
    if (clash := (rows[1:, :2] == rows[:-1, :2]).all(axis=1)).any():
        one, other = sorted(first[clash.argmax() :][:2])
        raise table.error("step", other, f"line {table.lines[one]} has another look at that step")
    kind = np.int32 if definition.tabular else np.float32
    state, action = np.split(rows[:, 2:].astype(kind), [len(states)], axis=1)
    return LookLog(labels, rows[:, 0].astype(np.intp), rows[:, 1].astype(np.intp), state, action)


def _episodes(table: Table) -> tuple[list[int] | list[str], NDArray[np.intp]]:
    """Whole numbers stay numbers, and any other label stays text."""
    cells = table.columns["episode"]
    table.require("episode", np.array([bool(cell) for cell in cells]), "it needs a label")
    numbers = np.array([parse_number(cell) for cell in cells])
    whole = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
    keys: list[Any] = numbers.astype(int).tolist() if whole else cells
    places = {label: place for place, label in enumerate(sorted(set(keys)))}
    return list(places), np.array([places[key] for key in keys])
