"""A user's own lake, from a TOML file."""

import dataclasses
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from tomrl.errors import InputError, unknown_name
from tomrl.files.coordinates import COORDINATES, parse_degrees
from tomrl.files.paths import is_url
from tomrl.files.text import check_format, finite_number, fold_keys, read_toml
from tomrl.scenarios.marine.definition import Constants, IslandLake, LakeMap
from tomrl.scenarios.marine.lane import shore_and_lane
from tomrl.scenarios.marine.outline import Water, check_degrees, project, read_outline
from tomrl.scenarios.vehicles.maps import ring

FORMAT = 1
MAX_OBSTACLES = 256
_NARROWEST = 0.5  # m. The gap that a boat could still find its way through.

_log = logging.getLogger(__name__)


def read_lake(path: Path) -> LakeMap:
    document = fold_keys(read_toml(path), str(path))
    check_format(document, FORMAT, path)
    names = [field.name for field in dataclasses.fields(Constants)]
    known = ["format", "outline", "goal", "obstacles", *names]
    for key in document.keys() - known:
        raise unknown_name(str(path), key, known)
    outline = document.get("outline")
    if not (isinstance(outline, str) and outline.strip() and "goal" in document):
        raise InputError(
            f'{path} needs outline = "FILE" and goal = {{ latitude = ..., longitude = ... }}'
        )
    try:
        constants = Constants(**{name: document[name] for name in names if name in document})
        goal = _place(document["goal"], "goal")
        if is_url(outline):
            raise InputError("outline is a URL; download the file, and give its path")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    water = read_outline(path.parent / os.path.expanduser(outline.strip().replace("\\", "/")), goal)
    try:
        lake = _assemble(document.get("obstacles", []), water, goal, constants)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    _log.info("%s", water.summary)
    return lake


def _assemble(listed: Any, water: Water, place: NDArray[np.float64], c: Constants) -> LakeMap:
    if not isinstance(listed, list) or len(listed) > MAX_OBSTACLES:
        raise InputError(f"obstacles must be a list of at most {MAX_OBSTACLES} circles")
    goal = _projected(place, water)
    circles = [
        _projected(_place(entry, f"obstacle {number}", "radius"), water)
        for number, entry in enumerate(listed, 1)
    ]
    if not water.polygon.contains(shapely.Point(goal)):
        away = water.polygon.distance(shapely.Point(goal))
        raise InputError(f"the goal lies {away:,.1f} m outside the lake; it must be on the water")
    shore, lane = shore_and_lane(water.polygon, c)
    for number, (x, y, radius) in enumerate(circles, 1):
        if radius <= 0:
            raise InputError(f"obstacle {number} has radius {radius:g}; it must be above 0 m")
        if np.hypot(x - goal[0], y - goal[1]) <= radius:
            raise InputError(f"the goal lies inside obstacle {number}; it must be on open water")
        if shapely.LinearRing(lane).distance(shapely.Point(x, y)) <= radius:
            raise InputError(f"obstacle {number} blocks the patrol lane; change lane_margin")
        if shapely.Polygon(water.polygon.exterior).distance(shapely.Point(x, y)) > radius:
            raise InputError(f"obstacle {number} lies outside the lake")
    arc = np.concatenate([[0], np.cumsum(np.hypot(*(np.roll(lane, -1, axis=0) - lane).T))])
    phase, obstacles = 2 * np.pi * arc[:-1] / arc[-1], np.array(circles).reshape(-1, 3)
    _check_reach(shore, obstacles, shapely.LinearRing(lane), shapely.Point(goal), c)
    parts = lane, phase, ring(shore), obstacles, goal, water.origin, c
    islands = tuple(ring(shapely.Polygon(hole)) for hole in shore.interiors)
    return IslandLake(*parts, islands) if islands else LakeMap(*parts)


def _check_reach(
    shore: shapely.Polygon,
    obstacles: NDArray[np.float64],
    lane: shapely.LinearRing,
    goal: shapely.Point,
    c: Constants,
) -> None:
    """Training would otherwise end at no success, and not say why."""
    discs = shapely.buffer(shapely.points(obstacles[:, :2]), obstacles[:, 2], quad_segs=16)
    half = min(_NARROWEST, c.lane_margin) / 2
    parts = shapely.get_parts((shore - shapely.union_all(discs)).buffer(-half))
    joined = [part for part in parts if part.intersects(lane)]
    if not any(part.distance(goal) < c.goal_radius + half for part in joined):
        raise InputError(
            "the goal cannot be reached: obstacles or land cut it off from the patrol lane, "
            f"with no gap of {2 * half:g} m"
        )
    if lane.distance(goal) <= c.goal_radius:
        _log.warning("The goal touches the patrol lane, so a compliant boat reaches it too.")
    starts = (c.start_phase + c.start_spread * np.linspace(-1, 1, 65)) / (2 * np.pi) % 1
    away = goal.distance(shapely.line_interpolate_point(lane, starts, normalized=True)).min()
    if away - c.goal_radius > (reach := c.max_speed * c.step_seconds * c.horizon):
        _log.warning(
            "The goal cannot be reached in time: it is %.0f m from the start, and a boat covers "
            "%.0f m in an episode. Raise horizon, or change start_phase.",
            *(away, reach),
        )


def _place(entry: Any, what: str, *more: str) -> NDArray[np.float64]:
    """The latitude and longitude of a table, then its `more` keys."""
    wanted = [*COORDINATES, *more]
    spelled = {alias: name for name, aliases in COORDINATES.items() for alias in aliases}
    given = fold_keys(entry, what) if isinstance(entry, dict) else {}
    values = {spelled.get(key, key): value for key, value in given.items()}
    if sorted(values) != sorted(wanted) or len(given) != len(wanted):
        raise InputError(f"{what} must be {{ {', '.join(f'{key} = ...' for key in wanted)} }}")
    for axis in COORDINATES:
        if isinstance(text := values[axis], str) and np.isfinite(read := parse_degrees(text, axis)):
            values[axis] = read
    latitude, longitude, *rest = (finite_number(values[k], f"the {k} of {what}") for k in wanted)
    check_degrees(latitude, longitude, what)
    return np.array([latitude, longitude, *rest])


def _projected(place: NDArray[np.float64], water: Water) -> NDArray[np.float64]:
    return np.array([*np.round(project(water.origin, place[:2])[0], 4), *place[2:]])
