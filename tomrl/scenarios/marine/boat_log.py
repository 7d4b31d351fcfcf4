"""A boat's own log: places in degrees, and headings that may be a compass's."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files import units
from tomrl.files.coordinates import COORDINATES
from tomrl.files.table import Table
from tomrl.scenarios.definition import Columns
from tomrl.scenarios.marine.outline import project

ALIASES = {
    "heading": (
        *("hdg", "trueheading", "compassheading", "compass", "yaw", "course", "cog"),
        *("courseoverground", "bearing", "track"),
    ),
    "speed": ("sog", "speedoverground", "groundspeed", "gpsspeed", "spd", "velocity"),
}
_FROM_EAST = re.compile(r"east|(anti|counter)[- ]?clockwise|ccw|enu", re.IGNORECASE)
_FROM_NORTH = re.compile(
    r"north|compass|true|clockwise|\bcw|course|cog|bearing|track", re.IGNORECASE
)
_TWO_TURNS = 4 * np.pi
_AGREES, _DISAGREES = 0.8, 0.5  # Mean cosines between two sets of directions.
_LEAST_PAIRS = 3


def positions(table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
    if not len(origin):
        raise InputError(
            f"{table.path} has latitude and longitude, and a built-in lake lies nowhere; give "
            "--origin=LAT,LON, or x and y in metres"
        )
    x, y = project(np.array(origin), np.column_stack([columns[name] for name in COORDINATES])).T
    return {"x": x, "y": y}


def angles(table: Table, columns: Columns, step_seconds: float) -> Columns:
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
    straight = (np.diff(episode) == 0) & (np.abs(move) > np.maximum(0.8 * covered, 0.5))
    rows = np.concatenate([order[:-1][straight], order[1:][straight]])
    course = np.tile(np.angle(move[straight]), 2)
    found = {"heading": _from_east(table, "heading", heading, gps and degrees, rows, course)}
    if "steering" in columns:
        steering, _ = _radians(table, "steering", columns["steering"], False)
        compass = found["heading"] is not heading
        found["steering"] = _from_east(
            table, "steering", steering, compass, order, found["heading"][order]
        )
    return found


def _radians(table: Table, name: str, values: NDArray[Any], gps: bool) -> tuple[NDArray[Any], bool]:
    """And whether the file has degrees. Only a GPS log may leave that unsaid."""
    if units.bare(stated := table.unit(name)):
        in_degrees = units.factor(stated, "rad") != 1
    elif in_degrees := bool(gps and np.abs(values).max() > _TWO_TURNS):
        table.require(name, np.abs(values) <= 720, "it must be degrees, within ±720")
        values, table.readings[name] = np.radians(values), "in degrees"
    rule = f"that looks like degrees; head the column {name} (deg), or write radians within ±4π"
    table.require(name, np.abs(values) <= _TWO_TURNS, rule)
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
        fits = [np.cos(reading[rows] - guide).mean() for reading in readings]
        if fits[not compass] > _AGREES and fits[compass] < _DISAGREES:
            compass = not compass
    way = "clockwise from north" if compass else "anticlockwise from east"
    table.readings[name] = f"{table.readings.get(name, '')} {way}".strip()
    return readings[compass]
