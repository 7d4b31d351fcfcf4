"""A user's log of looks: the episode, the step or the time, the state and perhaps the action."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.headers import column_name
from tomrl.files.table import EPISODE, LABEL, Table
from tomrl.files.tables import Wanted, read_table
from tomrl.files.text import read_text
from tomrl.files.times import DATE, TIME, UNITS, read_times, to_steps
from tomrl.files.tracks import find_track
from tomrl.scenarios.definition import Definition

MAX_LOOKS = 500_000
MAX_STEP = 10**7
_LARGEST = 1e9
_OFF_STEP = 0.26  # Of a step. A fix further from one would show the robot early or late.

_log = logging.getLogger(__name__)


class LookLog(NamedTuple):
    """In order of episode and step."""

    labels: list[int] | list[str]
    episode: NDArray[np.intp]  # Into `labels`.
    step: NDArray[np.intp]
    state: NDArray[Any]
    action: NDArray[Any]  # It has no columns if the log has none.
    summary: str  # How the file was understood.

    @property
    def looks(self) -> tuple[NDArray[Any], ...]:
        return self.episode, self.step, self.state, self.action


def read_looks(path: Path, definition: Definition, origin: Sequence[float]) -> LookLog:
    """Rows may come in any order and may repeat. With an `origin`, x and y may be in degrees."""
    table, (states, actions) = _table(path, definition), definition.columns
    actions = actions if actions[0] in table.columns else ()
    (labels, episode), facts = table.episodes(), list[str]()
    timing = {"step", "time", "date"} - {*states, *actions}
    if "step" in table.columns:
        for name in timing - {"step"}:
            table.leave_out(name)
        step, kept = table.counts("step", MAX_STEP), np.arange(len(episode))
    else:
        step, kept = _steps_of_times(table, definition, episode, facts)
    measured = [name for name in table.columns if name not in {LABEL, *timing}]
    columns = {name: definition.read_column(table, name) for name in measured}
    for name, values in columns.items():
        table.require(name, np.abs(values) <= _LARGEST, "it is too large to be a measurement")
    columns = definition.read_looks(table, columns | {LABEL: episode, "step": step}, origin)
    rows = np.column_stack([columns[name] for name in (LABEL, "step", *states, *actions)])[kept]
    rows, first = np.unique(rows, axis=0, return_index=True)
    if (clash := (rows[1:, :2] == rows[:-1, :2]).all(axis=1)).any():
        one, other = sorted(kept[first[clash.argmax() :][:2]])
        advice = "; tell them apart in a column headed episode" * (LABEL not in table.columns)
        rule = f"line {table.lines[one]} has another look at that step{advice}"
        raise table.error("step", other, rule)
    if repeats := len(kept) - len(rows):
        table.left_out["repeated rows"] = repeats
    if twin := next((each for each in labels if f"#{each}" in labels[:100]), None):
        _log.warning("%s: #%s is read as an episode; a comment begins with '# '.", path, twin)
    facts.append(f"{len(rows):,} looks in {len(labels):,} episode{'s' * (len(labels) > 1)}")
    facts.append(f"steps {rows[:, 1].min():,.0f} to {rows[:, 1].max():,.0f}")
    kind = np.int32 if definition.tabular else np.float32
    state, action = np.split(rows[:, 2:].astype(kind), [len(states)], axis=1)
    places = rows[:, 0].astype(np.intp), rows[:, 1].astype(np.intp)
    return LookLog(labels, *places, state, action, table.summary(*facts))


def _table(path: Path, definition: Definition) -> Table:
    states, actions = definition.columns
    names = {name: [column_name(name)] for name in (LABEL, "step", *states, *actions)}
    own = {each[0] for each in names.values()}
    if len(own) < 2 + len(states) + len(actions):
        raise InputError("the scenario's state and action names cannot be told apart in a header")
    layouts = definition.log_layouts({name: names[name] for name in states})
    placed = {name for layout in layouts for name in layout}
    aliases = {LABEL: EPISODE, "step": ("steps", "timestep"), **definition.log_aliases()}
    if not own & {"time", "date"}:
        aliases |= {"time": (*TIME, *UNITS), "date": DATE}
    optional = {
        name: [*names.get(name, []), *(each for each in aliases.get(name, ()) if each not in own)]
        for name in {**names, **aliases}
        if name not in placed
    }
    wanted, text = Wanted(layouts, optional, MAX_LOOKS, "looks"), read_text(path)
    track = find_track(path, text, wanted) if "latitude" in placed else None
    table = track or read_table(path, wanted, text)
    missing = [name for name in states if name not in {*placed, *table.columns}]
    if table.columns.keys() & set(actions):
        missing += [name for name in actions if name not in table.columns]
    if not table.columns.keys() & ({"step", "time", "date"} - {*states, *actions}):
        missing.append("step or time")
    if missing:
        raise InputError(
            f"{path}: the header has no column for {', '.join(missing)}"
            + f", and has {', '.join(map(repr, table.others)):.200} besides" * bool(table.others)
        )
    return table


def _steps_of_times(
    table: Table, definition: Definition, episode: NDArray[np.intp], facts: list[str]
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Each row's step, counted from its episode's first fix, and the row to use for each step."""
    if not (length := definition.robot_facts().get("step_seconds")):
        raise InputError(
            f"{table.path} needs a step column, as this scenario's steps have no length"
        )
    times, ticks = read_times(table, length, episode), np.zeros(len(episode))
    by_episode = np.argsort(episode, kind="stable")
    for rows in np.split(by_episode, np.flatnonzero(np.diff(episode[by_episode])) + 1):
        seconds = times.seconds[rows]
        early = times.counted and 0 <= seconds.min() <= definition.horizon * length
        # Seconds from the episode's start keep their steps, as the patrol has a timetable.
        start = seconds.min() % length if early else seconds.min()
        own, phase = to_steps(seconds - start, length)
        ticks[rows] = own - (phase or 0)
    step = np.round(ticks)
    table.require_whole("time" if "time" in table.columns else "date", step, MAX_STEP)
    off = np.abs(ticks - step)
    order = np.lexsort((off, step, episode))
    nearest = order[np.append(True, (np.diff(step[order]) != 0) | (np.diff(episode[order]) != 0))]
    kept = nearest[off[nearest] <= _OFF_STEP]
    if LABEL not in table.columns and np.mean(np.diff(np.sort(times.seconds)) == 0) > 0.3:
        _log.warning("%s: many rows share a time, and one of each is used.", table.path)
    if len(kept) < len(step):
        table.left_out["rows between two steps"] = len(step) - len(kept)
    facts.append(f"{times.span()}, in steps of {length:g} s")
    return step, kept
