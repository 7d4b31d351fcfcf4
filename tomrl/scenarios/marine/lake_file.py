"""A user's own lake, from a TOML file."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from tomrl.errors import InputError, unknown_name
from tomrl.files.text import check_format, finite_number, fold_keys, read_toml
from tomrl.scenarios.marine.definition import Constants, LakeMap
from tomrl.scenarios.marine.outline import COORDINATES, check_degrees, project, read_outline
from tomrl.scenarios.vehicles.maps import ring

FORMAT = 1
MAX_OBSTACLES = 256
_CORNERS = 512
_TOLERANCE = 0.02  # m
_EDGE = 1.5  # m. Short edges keep the turn of the lane's tangent close to each corner.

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
    shore, origin = read_outline(path.parent / outline.strip().replace("\\", "/"))
    try:
        constants = Constants(**{name: document[name] for name in names if name in document})
        return _assemble(document, shore, origin, constants)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _assemble(
    document: dict[str, Any],
    shore: shapely.Polygon,
    origin: NDArray[np.float64],
    constants: Constants,
) -> LakeMap:
    listed = document.get("obstacles", [])
    if not isinstance(listed, list) or len(listed) > MAX_OBSTACLES:
        raise InputError(f"obstacles must be a list of at most {MAX_OBSTACLES} circles")
    goal = _place(document["goal"], "goal", origin)
    circles = [_place(o, f"obstacle {n}", origin, "radius") for n, o in enumerate(listed, 1)]
    if not shore.contains(shapely.Point(goal)):
        away = shore.distance(shapely.Point(goal))
        raise InputError(f"the goal lies {away:,.1f} m outside the lake; it must be on the water")
    lane = _lane(shore, constants.lane_margin)
    for number, (x, y, radius) in enumerate(circles, 1):
        if radius <= 0:
            raise InputError(f"obstacle {number} has radius {radius:g}; it must be above 0 m")
        if np.hypot(x - goal[0], y - goal[1]) <= radius:
            raise InputError(f"the goal lies inside obstacle {number}; it must be on open water")
        if shapely.LinearRing(lane).distance(shapely.Point(x, y)) <= radius:
            raise InputError(f"obstacle {number} blocks the patrol lane; change lane_margin")
        if shore.distance(shapely.Point(x, y)) > radius:
            raise InputError(f"obstacle {number} lies outside the lake")
    if shapely.LinearRing(lane).distance(shapely.Point(goal)) <= constants.goal_radius:
        _log.warning("The goal touches the patrol lane, so a compliant boat reaches it too.")
    arc = np.concatenate([[0], np.cumsum(np.hypot(*(np.roll(lane, -1, axis=0) - lane).T))])
    phase, obstacles = 2 * np.pi * arc[:-1] / arc[-1], np.array(circles).reshape(-1, 3)
    return LakeMap(lane, phase, ring(_simplified(shore)), obstacles, goal, origin, constants)


def _place(entry: Any, what: str, origin: NDArray[np.float64], *more: str) -> NDArray[np.float64]:
    """x and y of a table of latitude and longitude, then its `more` keys."""
    wanted = [*COORDINATES, *more]
    spelled = {alias: name for name, aliases in COORDINATES.items() for alias in aliases}
    given = fold_keys(entry, what) if isinstance(entry, dict) else {}
    values = {spelled.get(key, key): value for key, value in given.items()}
    if sorted(values) != sorted(wanted) or len(given) != len(wanted):
        raise InputError(f"{what} must be {{ {', '.join(f'{key} = ...' for key in wanted)} }}")
    latitude, longitude, *rest = (finite_number(values[k], f"the {k} of {what}") for k in wanted)
    check_degrees(latitude, longitude, what)
    return np.array([*np.round(project(origin, np.array([[latitude, longitude]]))[0], 4), *rest])


def _lane(shore: shapely.Polygon, margin: float) -> NDArray[np.float64]:
    """The line `margin` inside the shore, from its point due east, as on `marine`."""
    parts = shapely.get_parts(shore.buffer(-margin))
    if not len(parts) or parts[0].is_empty:
        raise InputError(f"no water is {margin:g} m from the shore; lower lane_margin")
    if len(parts) > 1:
        _log.warning("The lane cannot pass the lake's narrows, and goes round its largest basin.")
    basin = _simplified(max(parts, key=lambda part: part.area)).normalize()
    points = ring(basin.segmentize(max(_EDGE, basin.length / _CORNERS)))
    east = [points[:, 0].max(), basin.centroid.y]
    return np.roll(points, -np.argmin(np.round(np.hypot(*(points - east).T), 6)), axis=0)


def _simplified(polygon: shapely.Polygon) -> shapely.Polygon:
    """The same shape with few enough corners for every step to search them all."""
    tolerance = _TOLERANCE
    while len((simple := polygon.normalize().simplify(tolerance)).exterior.coords) > _CORNERS + 1:
        tolerance *= 1.5
    if tolerance > 0.25:
        _log.warning("The lake's shape was simplified by up to %.1f m.", tolerance)
    return simple
