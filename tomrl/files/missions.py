"""Fences as ground stations save them, and bare lists of points."""

import itertools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.numerals import parse_number
from tomrl.files.shapes import MAX_FILE_POINTS, Map, Ring, Shape, ring_of
from tomrl.files.text import finite_number, split_lines

Lines = list[tuple[int, str]]

# MAVLink's commands.
_WAYPOINT, _INSIDE, _OUTSIDE, _INSIDE_CIRCLE, _OUTSIDE_CIRCLE = 16, 5001, 5002, 5003, 5004
_SIDES = 48  # Of the polygon that stands for a circle.
_MAX_ZONES = 4096


def read_plan(path: Path, plan: dict[str, Any]) -> Map:
    """QGroundControl's. Without a fence, the area of a survey is the outline."""
    zones: dict[bool, list[Ring]] = {True: [], False: []}
    try:
        fence = plan.get("geofence") or {}
        listed = [*fence.get("polygons", []), *fence.get("circles", []), fence]
        _check_zones(path, len(listed))
        for zone in listed:
            if circle := zone.get("circle"):
                centre = ring_of(path, [circle["center"]]).degrees[0]
                radius = finite_number(circle["radius"], f"{path}: a circle's radius")
                zones[bool(zone.get("inclusion", True))].append(_circle(path, centre, radius))
            elif zone.get("polygon"):
                zones[bool(zone.get("inclusion", True))].append(ring_of(path, zone["polygon"]))
        left_out = f"all but {'the fence' if zones[True] else 'its zones and surveys'}"
        items = [] if zones[True] else (plan.get("mission") or {}).get("items", [])
        zones[True] += [ring_of(path, item["polygon"]) for item in items if item.get("polygon")]
    except (AttributeError, KeyError, TypeError):
        raise InputError(f"{path}: its geoFence is not as QGroundControl writes it") from None
    return Map("a QGroundControl plan", _included(zones), zones[False], left_out)


def read_text(path: Path, text: str) -> Map | None:
    """None unless it is a list of waypoints or of points."""
    numbered = ((n, line.strip()) for n, line in enumerate(split_lines(path, text), 1))
    kept = ((n, line) for n, line in numbered if line.strip(",;") and line[0] != "#")
    lines = list(itertools.islice(kept, MAX_FILE_POINTS + 1))
    if len(lines) > MAX_FILE_POINTS:
        raise InputError(f"{path} has more than the limit of {MAX_FILE_POINTS:,} points")
    if not lines:
        return None
    if lines[0][1].startswith("QGC WPL"):
        return _waypoints(path, lines[1:])
    if lines[-1][1] == "END":
        return _sections(path, lines[1:-1])
    if not all(map(math.isfinite, _numbers(lines[0][1]))):
        return None
    if path.suffix.lower() == ".fen" and len(lines) > 1:
        shapes = [Shape([_ring(path, lines[1:])])]
        return Map("a Mission Planner fence", shapes, left_out="the return point")
    return Map("a list of points", [Shape([_ring(path, lines)])], unlabelled=True)


def _numbers(line: str) -> list[float]:
    """Beside spaces or semicolons, a comma may be a decimal one."""
    spaced = re.split(r"\s*;\s*|,?\s+", line.strip(",;"))
    cells = spaced if len(spaced) > 1 else line.strip(",").split(",")
    return [parse_number(cell.strip('",')) for cell in cells]


def _ring(path: Path, lines: Lines) -> Ring:
    rows = [_numbers(line) for _, line in lines]
    for (number, line), row in zip(lines, rows, strict=True):
        # With a third number, nothing tells a height at the end from a counter at the start.
        counted = len(row) == 3 and all(each[0] % 1 == 0 for each in rows[:3])
        if len(row) not in (2, 3) or counted or not all(map(math.isfinite, row)):
            raise InputError(
                f"{path}, line {number}: {line!r:.60} must be a latitude and a longitude; or name "
                "the columns in a header row"
            )
    return Ring(np.array([row[:2] for row in rows]), "line", [number for number, _ in lines])


def _sections(path: Path, lines: Lines) -> Map:
    """Osmosis's .poly: named rings, longitude first, of which those named with ! are holes."""
    zones: dict[bool, list[Ring]] = {True: [], False: []}
    for ends, group in itertools.groupby(lines, lambda line: line[1] == "END"):
        (_, name), *points = group
        if points and not ends:
            ring = _ring(path, points)
            zones[name[0] != "!"].append(ring._replace(degrees=ring.degrees[:, ::-1]))
    return Map("an Osmosis polygon", _included(zones), zones[False])


def _waypoints(path: Path, lines: Lines) -> Map:
    """Fence items, or else the waypoints. A polygon's items each give its number of corners."""
    rows = [[parse_number(cell) for cell in line.split()] for _, line in lines]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != 12 or not all(math.isfinite(row[i]) for i in (3, 4, 8, 9)):
            raise InputError(f"{path}, line {number}: a waypoint is twelve numbers")
    items = np.array(rows).reshape(-1, 12)

    def ring(chosen: Any) -> Ring:
        return Ring(items[chosen, 8:10], "line", [lines[i][0] for i in chosen])

    zones: dict[bool, list[Ring]] = {True: [], False: []}
    at = 0
    while at < len(items):
        _check_zones(path, sum(map(len, zones.values())))
        (command, size), count = items[at, 3:5], 1
        if command in (_INSIDE, _OUTSIDE):
            count = int(size)
            if count < 3 or np.sum(items[at : at + count, 3] == command) < count:
                raise InputError(f"{path}, line {lines[at][0]}: a fence lacks some of its corners")
            zones[command == _INSIDE].append(ring(range(at, at + count)))
        elif command in (_INSIDE_CIRCLE, _OUTSIDE_CIRCLE):
            zones[command == _INSIDE_CIRCLE].append(_circle(path, items[at, 8:10], size))
        at += count
    if zones[True]:
        return Map("a Mission Planner fence", _included(zones), zones[False], "all but the fence")
    route = np.flatnonzero((items[:, 3] == _WAYPOINT) & (items[:, 0] > 0))
    shapes = [Shape([ring(route)], area=False)] * bool(len(route))
    return Map("a list of waypoints", shapes, zones[False], "the home position and other commands")


def _included(zones: dict[bool, list[Ring]]) -> list[Shape]:
    """The label keeps one that lies inside another from being taken for an island."""
    return [Shape([ring], "inclusion zone") for ring in zones[True]]


def _check_zones(path: Path, count: int) -> None:
    if count > _MAX_ZONES:
        raise InputError(f"{path} has more than the limit of {_MAX_ZONES:,} zones")


def _circle(path: Path, centre: NDArray[np.float64], radius: float) -> Ring:
    latitude, longitude = centre
    if not (radius > 0 and abs(latitude) <= 90):
        raise InputError(f"{path}: a circle needs a centre in degrees and a radius above 0 m")
    bearings, same = np.linspace(0, 360, _SIDES, endpoint=False), np.ones(_SIDES)
    east, north, _ = pyproj.Geod(ellps="WGS84").fwd(
        longitude * same, latitude * same, bearings, radius * same
    )
    return Ring(np.column_stack([north, east]), "point", range(1, _SIDES + 1))
