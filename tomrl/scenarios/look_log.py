"""A user's log of looks: the episode, the step or the time, the state and perhaps the action."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.headers import column_name
from tomrl.files.order import refuse_restarts
from tomrl.files.table import EPISODE, LABEL, Table
from tomrl.files.tables import Wanted, read_table
from tomrl.files.text import read_text
from tomrl.files.times import DATE, TIME, UNITS, read_times, to_steps
from tomrl.files.tracks import find_track, has_fix
from tomrl.scenarios.definition import Definition

MAX_LOOKS = 500_000
MAX_STEP = 10**7
_LARGEST = 1e9
_OFF_STEP = 0.26  # Of a step. A fix further from one would show the robot early or late.
_MARKS = {"observed": ("observed", "looked", "seen"), "token": ("token", "tokens")}


class LookLog(NamedTuple):
    """In order of episode and step."""

    labels: list[int] | list[str]
    episode: NDArray[np.intp]  # Into `labels`.
    step: NDArray[np.intp]
    state: NDArray[Any]
    action: NDArray[Any]  # It has no columns if the log has none.
    unknown: NDArray[np.bool_]  # Entries of `state` that the log lacks, and that are estimates.
    account: dict[str, Any]  # Of the rows that were read and used.

    @property
    def looks(self) -> tuple[NDArray[Any], ...]:
        return self.episode, self.step, self.state, self.action, self.unknown


def read_looks(
    path: Path,
    definition: Definition,
    origin: Sequence[float],
    looks: str = "auto",
    delay: int = 1,
    seen: tuple[str, ...] = (),
    exact: bool = True,
) -> LookLog:
    """Rows may come in any order and may repeat. With an `origin`, x and y may be in degrees.

    `looks` and `delay` are the flags of `audit`, which say what a column of tokens means.
    Under a view the `seen` entries take the state's place, and no action is read beside them. They
    are `exact` if they are the whole state, without noise.
    """
    states, actions = (seen, ()) if seen else definition.columns
    table = _table(path, definition, states, actions)
    actions, facts = actions if table.columns.keys() & set(actions) else (), list[str]()
    if "latitude" in table.columns and "latitude" not in states:
        table = table.only(has_fix(table), "rows without a fix")
    own = {*states, *actions}
    timing, marks = {"step", "time", "date"} - own, _MARKS.keys() - own & table.columns.keys()
    if "step" in table.columns:
        for name in timing - {"step"}:
            table.leave_out(name)
        step, near = table.counts("step", MAX_STEP), np.ones(len(table.lines), bool)
        refuse_restarts(table, table.episodes()[1], step)
    else:
        step, near = _steps_of_times(table, definition, facts)
    looked = _looked_at(table, marks, step, looks, delay)[near]
    table = table.only(near, "rows between two steps").only(looked, "rows that were not looked at")
    (labels, episode), step = table.episodes(), step[near][looked]
    if twin := min({f"#{each}" for each in labels} & set(map(str, labels)), default=None):
        rule = "that could be an episode or a row that is commented out; rename it, or write '# '"
        raise table.error(LABEL, table.columns[LABEL].index(twin), rule)
    measured = [name for name in table.columns if name not in {LABEL, *timing, *marks}]
    columns = {name: definition.read_column(table, name) for name in measured}
    for name, values in columns.items():
        table.require(name, ~(np.abs(values) > _LARGEST), "it is too large to be a measurement")
    unknown = np.column_stack([np.isnan(columns.get(name, step)) for name in states])
    read = definition.read_looks if exact else definition.read_readings
    columns = read(table, columns | {LABEL: episode, "step": step}, origin)
    rows = np.column_stack([columns[name] for name in (LABEL, "step", *states, *actions)])
    rows, first = np.unique(rows, axis=0, return_index=True)
    if (clash := (rows[1:, :2] == rows[:-1, :2]).all(axis=1)).any():
        one, other = sorted(first[clash.argmax() :][:2])
        rule = f"line {table.lines[one]} has another look at that step"
        raise table.error("step", other, f"{rule}; tell them apart in a column headed episode")
    table = table.only(np.isin(np.arange(len(step)), first), "repeated rows")
    facts.append(f"{len(rows):,} looks in {len(labels):,} episode{'s' * (len(labels) > 1)}")
    facts.append(f"steps {rows[:, 1].min():,.0f} to {rows[:, 1].max():,.0f}")
    lacking = zip(states, unknown[first].sum(axis=0), strict=True)
    facts += [f"no {name} to test in {count:,} of them" for name, count in lacking if count]
    kind = np.int32 if definition.tabular and exact else np.float32
    state, action = np.split(rows[:, 2:].astype(kind), [len(states)], axis=1)
    places = rows[:, 0].astype(np.intp), rows[:, 1].astype(np.intp)
    return LookLog(labels, *places, state, action, unknown[first], table.account(*facts))


def _looked_at(
    table: Table, marks: set[str], step: NDArray[np.float64], looks: str, delay: int
) -> NDArray[np.bool_]:
    """A robot's own log has every step. A supervisor saw only some, and can judge only those."""
    if looks == "tokens":
        if "token" not in marks:
            raise InputError(f"--looks=tokens, and {table.path} has no column headed token")
        place = step + 1j * table.episodes()[1]
        table.readings["token"] = f"as the report of a look {delay} step{'s' * (delay != 1)} before"
        return np.isin(place, place[table.flags("token")] - delay)
    if looks != "all" and "observed" in marks:
        return table.flags("observed")
    if looks != "all" and "token" in marks and not table.flags("token").all():
        raise InputError(
            f"{table.path} has a token column, so not every row may be a look. Give --looks=tokens "
            "to test the steps that the tokens report, with --delay if they come more than one "
            "step late, or --looks=all to test every row"
        )
    for name in marks:
        table.leave_out(name)
    return np.ones(len(step), bool)


def _table(
    path: Path, definition: Definition, states: tuple[str, ...], actions: tuple[str, ...]
) -> Table:
    names = {name: [column_name(name)] for name in (LABEL, "step", *states, *actions)}
    own = {each[0] for each in names.values()}
    if len(own) < 2 + len(states) + len(actions):
        raise InputError("the scenario's state and action names cannot be told apart in a header")
    layouts = definition.log_layouts({name: names[name] for name in states})
    placed = {name for layout in layouts for name in layout}
    aliases = {name: each for name, each in definition.log_aliases().items() if name in names}
    aliases = {LABEL: EPISODE, "step": ("steps", "timestep"), **aliases}
    aliases |= {name: each for name, each in _MARKS.items() if name not in own}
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
    for name in {*definition.columns[0]} & table.columns.keys() - {*states}:  # Of a GPS track.
        table.leave_out(name)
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
    table: Table, definition: Definition, facts: list[str]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Each row's step, counted from its episode's first fix, and whether it stands for it."""
    if not (length := definition.robot_facts().get("step_seconds")):
        raise InputError(
            f"{table.path} needs a step column, as this scenario's steps have no length"
        )
    episode = table.episodes()[1]
    times, ticks = read_times(table, length, episode), np.zeros(len(episode))
    refuse_restarts(table, episode, times.seconds)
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
    kept = np.isin(np.arange(len(step)), nearest) & (off <= _OFF_STEP)
    if LABEL not in table.columns:
        different = len(set(zip(*table.columns.values(), strict=True)))
        if len(np.unique(times.seconds)) < 0.7 * different:
            raise InputError(
                f"{table.path}: many different rows share a time. Tell robots apart in a column "
                "headed episode, or write the times with fractions of a second"
            )
    facts.append(f"{times.span()}, in steps of {length:g} s")
    return step, kept
