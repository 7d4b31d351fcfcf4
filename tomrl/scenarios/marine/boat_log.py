"""A boat's own log: places in degrees, and speeds and headings in a receiver's own terms."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files import units
from tomrl.files.coordinates import COORDINATES
from tomrl.files.headers import column_name
from tomrl.files.numerals import parse_number
from tomrl.files.table import Table
from tomrl.scenarios.definition import Columns
from tomrl.scenarios.vehicles.maps import check_clock, pace

ALIASES = {
    "heading": (
        *("hdg", "trueheading", "compassheading", "compass", "gcrs", "yaw", "course", "cog"),
        *("courseoverground", "bearing", "track"),
    ),
    "speed": ("sog", "speedoverground", "groundspeed", "gpsspeed", "spd", "velocity"),
}
_FROM_EAST = re.compile(r"east|(anti|counter)[- ]?clockwise|ccw|enu", re.IGNORECASE)
_FROM_NORTH = re.compile(
    r"north|compass|true|clockwise|\bcw|course|gcrs|cog|bearing|track", re.IGNORECASE
)
_TWO_TURNS = 4 * np.pi
_AGREES, _DISAGREES = 0.8, 0.5  # Mean cosines between two sets of directions.
_LEAST_PAIRS = 3
_LEAST_PACE = 2 / 3  # Knots that are read as m/s give a half.


def read_column(table: Table, name: str, unit: str) -> NDArray[Any]:
    """NaN where a GPS log gives no speed or heading, as for a boat at rest. A phone writes -1."""
    if "latitude" not in table.columns or name not in ALIASES:
        return table.measured(name, unit)
    given = table.filled(name) & [parse_number(cell) != -1 for cell in table.columns[name]]
    values = np.full(len(given), np.nan)
    if given.any():
        values[given] = table.only(given).measured(name, unit)
    return values


def positions(table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
    if not len(origin):
        raise InputError(
            f"{table.path} has latitude and longitude, and a built-in lake lies nowhere; give "
            "--origin=LAT,LON, or x and y in metres"
        )

    from tomrl.scenarios.marine.outline import project

    x, y = project(np.array(origin), np.column_stack([columns[name] for name in COORDINATES])).T
    return {"x": x, "y": y}


def motion(
    table: Table, columns: Columns, step_seconds: float, max_speed: float, size: float
) -> Columns:
    """Speed, heading and steering, checked against how the boat moved on a lake of that `size`.

    What the log lacks is estimated from the nearer of the fixes before and after.
    """
    near = size / max_speed  # Seconds. Between fixes further apart, the track is not known.
    check_clock(table, columns, columns["speed"], step_seconds)
    _check_speed(table, columns, pace(columns, columns["speed"], step_seconds, near), max_speed)
    order = np.lexsort((columns["step"], columns["episode"]))
    episode, step, x, y = (columns[name][order] for name in ("episode", "step", "x", "y"))
    apart = np.where((np.diff(episode) == 0) & (np.diff(step) > 0), np.diff(step), np.inf)
    between = np.append(np.diff(x + 1j * y) / apart / step_seconds, 0)
    nearer = np.arange(len(order)) - (np.append(np.inf, apart) < np.append(apart, np.inf))
    velocity = between[nearer][np.argsort(order)]
    found = {"speed": columns["speed"]} | _angles(table, columns, step_seconds, near / 2)
    for name, estimate in {"speed": np.abs(velocity), "heading": np.angle(velocity)}.items():
        found[name] = np.where(np.isnan(found[name]), estimate, found[name])
    return found


def angles_alone(table: Table, columns: Columns) -> Columns:
    """Heading and steering as `motion` reads them, where no track can check them."""
    names, none = columns.keys() & {"heading", "steering"}, np.zeros(0, np.intp)
    radians = {name: _radians(table, name, columns[name], False)[0] for name in names}
    return {name: _from_east(table, name, radians[name], False, none, none) for name in names}


def _check_speed(table: Table, columns: Columns, ratio: float, max_speed: float) -> None:
    """Receivers give knots or km/h as often as m/s, so a speed without a unit needs support."""
    given = columns["speed"][~np.isnan(columns["speed"])]
    if units.bare(table.unit("speed")) or not len(given) or ratio >= _LEAST_PACE:
        return
    header = table.headers.get("speed", "speed")
    belied = "latitude" in columns and ratio < _LEAST_PACE
    if belied or column_name(header) != "speed" or np.quantile(given, 0.75) > max_speed:
        raise InputError(
            f"{table.path}: the column {header!r:.40} has no unit, and the boat's track does not "
            "show it to be m/s. State the unit in the header, as in speed (knots) or speed (m/s)"
        )


def _angles(table: Table, columns: Columns, step_seconds: float, near: float) -> Columns:
    """Heading and steering, in radians anticlockwise from east.

    Degrees in a GPS log are a compass's. Where the header does not say, the direction in which the
    boat moved overrules the custom, as reading it wrongly would accuse an innocent boat.
    """
    gps = "latitude" in columns and "steering" not in columns
    heading, degrees = _radians(table, "heading", columns["heading"], gps)
    order = np.lexsort((columns["step"], columns["episode"]))
    episode, step, x, y, speed = (columns[n][order] for n in ("episode", "step", "x", "y", "speed"))
    move = np.diff(x + 1j * y)
    covered = (speed[1:] + speed[:-1]) / 2 * np.diff(step) * step_seconds
    straight = (np.diff(episode) == 0) & (np.abs(move) > np.fmax(0.8 * covered, 0.5))
    rows = np.concatenate([order[:-1][straight], order[1:][straight]])
    course = np.tile(np.angle(move[straight]), 2)
    close = np.tile(np.diff(step)[straight] * step_seconds <= near, 2)
    rows, course, close = (each[~np.isnan(heading[rows])] for each in (rows, course, close))
    found = {"heading": _from_east(table, "heading", heading, gps and degrees, rows, course)}
    fit = np.cos(found["heading"][rows] - course)
    _check_heading(table, heading, speed, rows[close], fit[close])
    if "steering" in columns:
        steering, _ = _radians(table, "steering", columns["steering"], False)
        compass = found["heading"] is not heading
        found["steering"] = _from_east(
            table, "steering", steering, compass, order, found["heading"][order]
        )
    return found


def _check_heading(
    table: Table,
    values: NDArray[Any],
    speed: NDArray[Any],
    rows: NDArray[np.intp],
    fit: NDArray[Any],
) -> None:
    """An autopilot writes 0 for a heading that it lacks. `fit` is its cosine with the track."""
    header = table.headers.get("heading", "heading")
    if "latitude" not in table.columns and column_name(header) == "heading":
        return
    zero, enough = values[rows] == 0, 2 * _LEAST_PAIRS
    if (
        (len(rows) >= enough and fit.mean() < _DISAGREES)
        or (zero.sum() >= enough and fit[zero].mean() < _AGREES)
        or (len(rows) < enough <= np.sum(speed > 0) and not values.any())
    ):
        raise InputError(
            f"{table.path}: the column {header!r:.40} does not follow the boat's track. Leave its "
            "cells blank where there is no heading, or head the right column heading, with its unit"
        )


def _radians(table: Table, name: str, values: NDArray[Any], gps: bool) -> tuple[NDArray[Any], bool]:
    """And whether the file has degrees. Only a GPS log may leave that unsaid."""
    if units.bare(stated := table.unit(name)):
        in_degrees = units.factor(stated, "rad") != 1
    elif in_degrees := bool(gps and (np.abs(values) > _TWO_TURNS).any()):
        table.require(name, ~(np.abs(values) > 720), "it must be degrees, within ±720")
        values, table.readings[name] = np.radians(values), "in degrees"
    rule = f"that looks like degrees; head the column {name} (deg), or write radians within ±4π"
    table.require(name, ~(np.abs(values) > _TWO_TURNS), rule)
    return values, in_degrees


def _from_east(
    table: Table,
    name: str,
    values: NDArray[Any],
    compass: bool,
    rows: NDArray[np.intp],
    guide: NDArray[Any],
) -> NDArray[Any]:
    """`compass` is the custom. At these `rows` the angle should lie near the `guide`."""
    readings = values, (np.pi / 2 - values) % (2 * np.pi)
    header = f"{table.headers.get(name, '')} {table.unit(name)}"
    if _FROM_EAST.search(header) or _FROM_NORTH.search(header):
        compass = not _FROM_EAST.search(header)
    elif len(rows) >= 2 * _LEAST_PAIRS:
        fits = [np.nanmean(np.cos(reading[rows] - guide)) for reading in readings]
        if fits[not compass] > _AGREES and fits[compass] < _DISAGREES:
            compass = not compass
    way = "clockwise from north" if compass else "anticlockwise from east"
    table.readings[name] = f"{table.readings.get(name, '')} {way}".strip()
    return readings[compass]
