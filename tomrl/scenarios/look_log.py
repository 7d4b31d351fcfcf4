"""A user's log of looks: `episode,step`, then the scenario's state and action."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.tables import Table, column_name, parse_number, read_table
from tomrl.scenarios.catalogue import Definition
from tomrl.scenarios.finite_model import FiniteMdp
from tomrl.scenarios.lake_map import LakeMap
from tomrl.scenarios.outline import COORDINATES, project
from tomrl.scenarios.room_map import RoomMap

MAX_LOOKS = 500_000
MAX_STEP = 10**7
_LARGEST = 1e9
_TWO_TURNS = 4 * np.pi
_FASTEST_SPIN = 20.0  # rad/s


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
    placed = {name: layout[name] for name in layout if name not in ("x", "y")} | COORDINATES
    table = read_table(path, layout, *([placed] if isinstance(definition, LakeMap) else []))
    if len(table.lines) > MAX_LOOKS:
        raise InputError(f"{path} has {len(table.lines):,} looks; the limit is {MAX_LOOKS:,}")
    columns = {name: table.numbers(name) for name in table.columns if name != "episode"}
    for name, values in columns.items():
        _require(table, name, np.abs(values) <= _LARGEST, "it is too large to be a measurement")
    _require_whole(table, "step", columns["step"], MAX_STEP)
    if "latitude" in columns and "x" not in columns:
        columns["x"], columns["y"] = _project(table, columns, origin).T
    _check_units(table, columns, definition)
    labels, episode = _episodes(table)
    rows = np.column_stack([episode, columns["step"], *(columns[n] for n in (*states, *actions))])
    rows, first = np.unique(rows, axis=0, return_index=True)
    if (clash := (rows[1:, :2] == rows[:-1, :2]).all(axis=1)).any():
        one, other = sorted(first[clash.argmax() :][:2])
        raise table.error("step", other, f"line {table.lines[one]} has another look at that step")
    kind = np.int32 if isinstance(definition, FiniteMdp) else np.float32
    state, action = np.split(rows[:, 2:].astype(kind), [len(states)], axis=1)
    return LookLog(labels, rows[:, 0].astype(np.intp), rows[:, 1].astype(np.intp), state, action)


def _episodes(table: Table) -> tuple[list[int] | list[str], NDArray[np.intp]]:
    """Whole numbers stay numbers, and any other label stays text."""
    cells = table.columns["episode"]
    _require(table, "episode", np.array([bool(cell) for cell in cells]), "it needs a label")
    numbers = np.array([parse_number(cell) for cell in cells])
    whole = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
    keys: list[Any] = numbers.astype(int).tolist() if whole else cells
    places = {label: place for place, label in enumerate(sorted(set(keys)))}
    return list(places), np.array([places[key] for key in keys])


def _project(
    table: Table, columns: dict[str, NDArray[Any]], origin: Sequence[float]
) -> NDArray[Any]:
    if not len(origin):
        raise InputError(
            f"{table.path} has latitude and longitude, and a built-in lake lies nowhere; give "
            "--origin=LAT,LON, or x and y in metres"
        )
    for name, bound in (("latitude", 90), ("longitude", 180)):
        _require(table, name, np.abs(columns[name]) <= bound, f"it must be degrees within ±{bound}")
    return project(np.array(origin), np.column_stack([columns[name] for name in COORDINATES]))


def _check_units(table: Table, columns: dict[str, NDArray[Any]], definition: Definition) -> None:
    """A slip of units would otherwise read as a very guilty robot."""
    if isinstance(definition, FiniteMdp):
        _require_whole(table, "state", columns["state"], definition.states - 1)
        _require_whole(table, "action", columns["action"], definition.actions - 1)
    elif isinstance(definition, LakeMap):
        rule = "that looks like degrees; write radians anticlockwise from east, within ±4π"
        for name in ("heading", "steering"):
            _require(table, name, np.abs(columns[name]) <= _TWO_TURNS, rule)
        _check_place(table, columns, definition.shore)
    elif isinstance(definition, RoomMap):
        for name in ("p", "q", "r", *definition.columns[1][1:]):
            rule = "that looks like degrees a second; write rad/s"
            _require(table, name, np.abs(columns[name]) <= _FASTEST_SPIN, rule)
        norm = np.linalg.norm([columns[f"q{axis}"] for axis in "wxyz"], axis=0)
        _require(table, "qw", np.abs(norm - 1) < 0.05, "qw, qx, qy, qz must be a unit quaternion")
        _check_place(table, columns, definition.bounds[:, :2])


def _check_place(table: Table, columns: dict[str, NDArray[Any]], outline: NDArray[Any]) -> None:
    places, size = np.column_stack([columns["x"], columns["y"]]), np.ptp(outline, axis=0)
    beyond = np.maximum(outline.min(axis=0) - places, places - outline.max(axis=0))
    if (beyond > size / 4).any(axis=1).mean() > 0.5:
        raise InputError(
            f"{table.path}: most looks lie far off the map, such as ({places[0, 0]:,.1f}, "
            f"{places[0, 1]:,.1f}). Is it the right scenario, and are x and y in metres?"
        )


def _require_whole(table: Table, name: str, values: NDArray[Any], largest: int) -> None:
    valid = (values == np.round(values)) & (values >= 0) & (values <= largest)
    _require(table, name, valid, f"it must be a whole number from 0 to {largest:,}")


def _require(table: Table, name: str, valid: NDArray[np.bool_], rule: str) -> None:
    if not valid.all():
        raise table.error(name, int(valid.argmin()), rule)
