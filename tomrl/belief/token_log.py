"""A user's token log: `step,token` rows, or the times at which tokens arrived."""

import datetime
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.tables import Table, find_table, is_remark, parse_number, split_rows
from tomrl.files.text import read_text

MAX_STEPS = 5_000_000

_TOKEN = ("token", "tokens")
_TIME = ("time", "times", "timestamp", "datetime", "seconds", "t", "arrival", "arrivaltime")
_LAYOUTS = (
    {"step": ("step", "steps"), "token": _TOKEN},
    {"time": _TIME, "token": _TOKEN},
    {"time": _TIME},
)
_TRUTH = dict.fromkeys(["true", "t", "yes", "y"], 1.0) | dict.fromkeys(
    ["false", "f", "no", "n"], 0.0
)
_EPOCH = datetime.datetime(1970, 1, 1)


class TokenLog(NamedTuple):
    first: int  # The number of the first step.
    tokens: NDArray[np.bool_]


def read_token_log(path: Path, dt: float) -> TokenLog:
    """Rows may come in any order and may repeat. A step that is not listed had no token."""
    text = read_text(path)
    table = find_table(path, text, _LAYOUTS) or _bare_column(path, text)
    arrived = _tokens(table) if "token" in table.columns else np.ones(len(table.lines), bool)
    steps = _steps(table) if "step" in table.columns else _steps_of_times(table, dt)
    first, span = steps.min(), np.ptp(steps) + 1
    if span > MAX_STEPS:
        raise InputError(
            f"{path} spans {span:,.0f} steps, from line {table.lines[steps.argmin()]} to line "
            f"{table.lines[steps.argmax()]}; the limit is {MAX_STEPS:,}"
        )
    index, tokens = (steps - first).astype(int), np.zeros(int(span), bool)
    tokens[index[arrived]] = True
    if "step" in table.columns and (clash := tokens[index] != arrived).any():
        row = int(clash.argmax())
        other = table.lines[np.flatnonzero((index == index[row]) & arrived)[0]]
        raise table.error("step", row, f"it has no token here and has one on line {other}")
    return TokenLog(int(first), tokens)


def _bare_column(path: Path, text: str) -> Table:
    """One column of times, under any heading or none."""
    rows = [(line, ";".join(cells)) for line, cells in split_rows(path, text, ";")]
    rows = [
        (line, cell.rstrip(",")) for line, cell in rows if cell.strip(",") and not is_remark(cell)
    ]
    start = next((i for i, (_, cell) in enumerate(rows[:50]) if _is_time(cell)), None)
    # Without a header, 3,1 could be a step and its token, or 3.1 seconds.
    unclear = all(re.fullmatch(r"\d+,[01]", cell) for _, cell in rows[start:])
    if start is None or unclear or (start and rows[start - 1][1].lower().startswith("step")):
        raise InputError(
            f"{path} must have a header row step,token, or hold one column of times in seconds or "
            f"ISO 8601; it begins {text.strip()[:60]!r}"
        )
    return Table(path, {"time": [cell for _, cell in rows[start:]]}, [n for n, _ in rows[start:]])


def _tokens(table: Table) -> NDArray[np.bool_]:
    values = [_TRUTH.get(cell.lower(), parse_number(cell)) for cell in table.columns["token"]]
    for row, value in enumerate(values):
        if value not in (0, 1):
            raise table.error("token", row, "it must be 1 or 0, or true or false")
    return np.array(values, bool)


def _steps(table: Table) -> NDArray[np.float64]:
    steps = table.numbers("step")
    if (bad := (steps != np.round(steps)) | (steps < 0) | (steps > 2**53)).any():
        rule = "it must be a whole number of at least 0, without a thousands separator"
        raise table.error("step", int(bad.argmax()), rule)
    return steps


def _steps_of_times(table: Table, dt: float) -> NDArray[np.float64]:
    """Seconds count from 0 and dates from the earliest."""
    cells = table.columns["time"]
    dated = _date(cells[0]) is not None
    ticks = (_seconds_of_dates(table) if dated else table.numbers("time")) / dt
    # Times that keep to a clock are rounded to it, so that jitter does not split a step in two.
    phase = np.exp(2j * np.pi * (np.unique(ticks) % 1)).mean()
    steps = np.floor(ticks + (0.5 - np.angle(phase) / (2 * np.pi) if abs(phase) > 0.3 else 0))
    return np.asarray(steps - steps.min() if dated else steps)


def _seconds_of_dates(table: Table) -> NDArray[np.float64]:
    seconds, zoned = [], None
    for row, cell in enumerate(table.columns["time"]):
        if (date := _date(cell)) is None:
            raise table.error("time", row, "write it in ISO 8601, as in 2026-03-31T14:05:00Z")
        zoned = date.tzinfo is not None if zoned is None else zoned
        if zoned != (date.tzinfo is not None):
            raise table.error("time", row, "either every time has a time zone or none has")
        seconds.append(date.timestamp() if zoned else (date - _EPOCH).total_seconds())
    return np.array(seconds)


def _date(cell: str) -> datetime.datetime | None:
    if not re.match(r"\d{4}[-/]\d\d[-/]\d\d|\d{8}[Tt]", cell):
        return None
    text = re.sub(r"\s*(UTC|GMT|Z)$", "Z", cell.upper().replace("/", "-"))
    try:
        return datetime.datetime.fromisoformat(re.sub(r"\s+(UTC|GMT)?(?=[+-]\d)", "", text))
    except ValueError:
        return None


def _is_time(cell: str) -> bool:
    return math.isfinite(parse_number(cell)) or _date(cell) is not None
