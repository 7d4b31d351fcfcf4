"""A user's token log: `step,token` rows, or the times at which tokens arrived."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files import tables, units
from tomrl.files.headers import column_name, stated_unit
from tomrl.files.order import refuse_restarts
from tomrl.files.table import EPISODE, LABEL, Table, truth
from tomrl.files.text import read_text
from tomrl.files.times import DATE, TIME, UNITS, is_time, read_times, to_steps

MAX_STEPS = 5_000_000

_STEP, _TOKEN = ("step", "steps", "timestep"), ("token", "tokens")
_WANTED = tables.Wanted(
    [
        {"step": _STEP, "token": _TOKEN},
        *({"time": names} for names in (TIME[:8], TIME)),
        {"date": DATE},
        {"time": UNITS},
    ],
    {LABEL: EPISODE, "token": _TOKEN, "date": DATE},
    MAX_STEPS,
)


class TokenLog(NamedTuple):
    """Its episodes lie end to end. Each runs from its first listed step to its last."""

    tokens: NDArray[np.bool_]
    steps: NDArray[np.int64]  # As the file numbers them.
    starts: NDArray[np.intp]  # Where each episode begins.
    labels: list[int] | list[str]
    step_seconds: float | None  # If the file has times.
    account: dict[str, Any]  # Of the rows that were read and used.

    @property
    def first(self) -> int:
        return int(self.steps[0])

    @property
    def episode(self) -> NDArray[np.intp]:
        """Of each step, as a place among the `labels`."""
        return np.repeat(np.arange(len(self.starts)), np.diff([*self.starts, len(self.tokens)]))


def read_token_log(path: Path, dt: float, dt_given: bool = True) -> TokenLog:
    """Rows may come in any order and may repeat. A step that is not listed had no token."""
    text = read_text(path)
    table = tables.find_table(path, text, _WANTED) or _dated_column(path, text)
    table = table or _bare_column(path, text)
    arrived, (labels, episode), facts = _arrivals(table), table.episodes(), list[str]()
    if counted := "step" in table.columns:
        table.leave_out("date")
        steps = table.counts("step", 2**53)
    else:
        steps = _steps_of_times(table, dt, dt_given, episode, arrived, facts)
    if arrived.any():
        refuse_restarts(table.only(arrived), episode[arrived], steps[arrived])
    first, last = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
    np.minimum.at(first, episode, steps)
    np.maximum.at(last, episode, steps)
    if (span := np.sum(last - first + 1)) > MAX_STEPS:
        advice = f". Raise --dt, which is {dt:g} s: {_how(table)}" * bool(facts)
        raise InputError(
            f"{path} spans {span:,.0f} steps, from line {table.lines[steps.argmin()]} to line "
            f"{table.lines[steps.argmax()]}; the limit is {MAX_STEPS:,}{advice}"
        )
    lengths = (last - first + 1).astype(np.intp)
    starts = np.cumsum(lengths) - lengths
    index, tokens = (
        (steps - first[episode]).astype(int) + starts[episode],
        np.zeros(int(span), bool),
    )
    tokens[index[arrived]] = True
    if counted and (clash := tokens[index] != arrived).any():
        row = int(clash.argmax())
        other = table.lines[np.flatnonzero((index == index[row]) & arrived)[0]]
        rule = f"it has no token here and has one on line {other}; tell separate logs apart in a "
        raise table.error("step", row, f"{rule}column headed episode")
    first_on_step = ~arrived
    first_on_step[np.flatnonzero(arrived)[np.unique(index[arrived], return_index=True)[1]]] = True
    table = table.only(first_on_step, "tokens on a step that already has one")
    held = f"{tokens.sum():,} tokens in {len(tokens):,} steps"
    facts.append(held + f" of {len(labels):,} episodes" * (len(labels) > 1))
    numbers = np.arange(len(tokens)) + np.repeat(first.astype(np.int64) - starts, lengths)
    return TokenLog(tokens, numbers, starts, labels, None if counted else dt, table.account(*facts))


def _dated_column(path: Path, text: str) -> Table | None:
    """Among several, the one with a name such as `inspection_date`."""
    names = tuple({column_name(cell) for cell in re.split(r'[,;\t|\n"]', text[:4000])})
    names = tuple(name for name in names if name.endswith(("time", "date", "timestamp")))
    return tables.find_table(path, text, _WANTED._replace(layouts=[{"time": names}]))


def _bare_column(path: Path, text: str) -> Table:
    """One column of times, under any heading or none."""
    table = Table(path, {"time": []}, [])
    rows = (
        (line, ";".join(cells).rstrip(",")) for line, cells in tables.split_rows(path, text, ";")
    )
    heading = ""
    for count, (line, cell) in enumerate(rows):
        if tables.is_remark(cell) or (table.lines and tables.is_total(cell)):
            table.no_data["comments and totals"] += 1
        elif cell and (table.lines or is_time(cell)):
            table.columns["time"].append(cell)
            table.lines.append(line)
        elif count >= tables.TITLE_ROWS and not table.lines:
            break
        elif cell:
            table.no_data["lines above the times"] += 1
        heading = heading if table.lines else cell
        if len(table.lines) > _WANTED.most_rows:
            raise tables.too_many(path, _WANTED)
    # Without a header, 3,1 could be a step and its token, or 3.1 seconds.
    unclear = all(re.fullmatch(r"\d+,[01]", cell) for cell in table.columns["time"])
    several = any(
        all(mark in cell for cell in [heading, *table.columns["time"]]) for mark in ",;\t"
    )
    if unclear or several or heading.lower().startswith("step"):
        raise InputError(
            f"{path} must have a header row step,token, or a column of times headed time; it "
            f"begins {text[:1000].strip()[:60]!r}"
        )
    words = re.findall(r"[a-z]{2,}", heading[:200].lower())
    spelled = (
        w for w in words if w not in ("as", "at", "us") and units.factor(w, "s") and units.bare(w)
    )
    table.units["time"] = stated_unit(heading) or next(spelled, "")
    return table


def _arrivals(table: Table) -> NDArray[np.bool_]:
    if "token" in table.columns:
        return table.flags("token")
    for header, cells in table.others.items():
        counter = column_name(header) in ("index", "id", "row", "no", "unnamed0")
        if {truth(cell) if cell else 0 for cell in cells} == {0, 1} and not counter:
            raise InputError(
                f"{table.path}: the column {header!r:.40} could say whether a token arrived. Head "
                "it token if so, and remove it if not: a log must have a header row step,token or "
                "time,token, or list only arrivals"
            )
    return np.ones(len(table.lines), bool)


def _steps_of_times(
    table: Table,
    dt: float,
    dt_given: bool,
    episode: NDArray[np.intp],
    arrived: NDArray[np.bool_],
    facts: list[str],
) -> NDArray[np.float64]:
    """Seconds count from 0, and dates from the earliest."""
    times = read_times(table, dt, episode)
    seconds = times.seconds
    if LABEL in table.columns and not times.counted:  # Each episode may keep its own clock.
        earliest = np.full(episode.max() + 1, math.inf)
        np.minimum.at(earliest, episode, seconds)
        seconds = seconds - earliest[episode]
    ticks, phase = to_steps(seconds, dt)
    if np.abs(ticks).max() > 2**53:
        raise InputError(f"{table.path}: the times are too large to count in steps of {dt:g} s")
    # Times that keep to a clock are rounded to it, so that jitter does not split a step in two.
    steps = np.floor(ticks + (0 if phase is None else 0.5 - phase))
    facts.append(f"{times.span()}, in steps of {dt:g} s")
    apart, kept = (len(np.unique((x + 1j * episode)[arrived])) for x in (seconds, steps))
    if kept < 0.75 * apart and (table.assumed or not dt_given):
        raise InputError(
            f"{table.path}: {apart:,} different times fall on only {kept:,} steps of {dt:g} s. "
            f"Give --dt, and state the unit in the header, as in time (s): {_how(table)}"
        )
    return np.asarray(steps if times.counted else steps - steps.min())


def _how(table: Table) -> str:
    return " and ".join(f"{column} was read {how}" for column, how in table.readings.items())
