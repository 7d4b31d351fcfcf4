"""A lake's water in local metres, from a map file."""

import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.maps import read_map
from tomrl.files.shapes import Map, Ring, Shape

MAX_POINTS = 20_000
MAX_ISLANDS = 256
MAX_EXTENT = 20_000.0  # m
_LAND = re.compile(r"(?i)^(?!.*\b(lake|pond|water)\b).*\b(islands?|islets?|exclusion|keep.?out)\b")
_WATER = re.compile(r"(?i)\b(water|lake|pond|reservoir|shore)\b")

_log = logging.getLogger(__name__)


def plane(origin: Sequence[float] | NDArray[np.float64]) -> pyproj.Proj:
    """Takes longitude and latitude to metres east and north of `origin`, a latitude first."""
    return pyproj.Proj(proj="aeqd", lat_0=origin[0], lon_0=origin[1], ellps="WGS84")


def project(origin: NDArray[np.float64], degrees: NDArray[np.float64]) -> NDArray[np.float64]:
    """Rows of latitude and longitude as metres east and north of `origin`."""
    east, north = plane(origin)(*np.reshape(degrees, (-1, 2)).T[::-1].tolist())
    return np.column_stack([east, north])


def check_degrees(latitude: float, longitude: float, where: str) -> None:
    if abs(latitude) > 90 or abs(longitude) > 180:
        raise InputError(
            f"{where}: latitude {latitude:g}, longitude {longitude:g} is not a place; "
            "they are WGS 84 degrees, within ±90 and ±180"
        )


class Water(NamedTuple):
    polygon: shapely.Polygon  # In metres, with its islands as holes.
    origin: NDArray[np.float64]  # The latitude and longitude of (0, 0), the middle of its extent.
    summary: str  # How the file was understood.


def read_outline(path: Path, goal: NDArray[np.float64]) -> Water:
    """Of the outlines in the file, the one that holds the `goal`, a latitude and a longitude."""
    found = read_map(path)
    shape, kind = _choose(path, found, goal), found.kind
    swapped = shape.rings[0]._replace(degrees=shape.rings[0].degrees[:, ::-1])
    if not _holds(shape.rings[0], goal) and _holds(swapped, goal):
        if not found.unlabelled:
            raise InputError(
                f"{path} holds the goal only if latitude and longitude are swapped; one of the two "
                "has them the wrong way round"
            )
        shape, kind = Shape([swapped]), f"{kind}, longitude first"
    shell, *holes = shape.rings
    inner = [s for s in found.shapes if s is not shape and _holds(shell, s.rings[0].degrees[0])]
    marked = [each.rings[0] for each in inner if _LAND.search(each.label)]
    holes += [*marked, *found.excluded]
    if (count := sum(len(ring.degrees) for ring in (shell, *holes))) > MAX_POINTS:
        raise InputError(f"{path} has {count:,} points; the limit is {MAX_POINTS:,}")
    if len(found.shapes) > 1 and (unmarked := len(inner) - len(marked)):
        _log.warning(
            "%s: %d more outlines begin inside the lake, and are taken for water. Name an island "
            "island, or make it a hole.",
            *(path, unmarked),
        )
    origin = _middle(_distinct(path, shell).degrees)
    polygon = _polygon(path, shell, origin)
    if holes:
        land = shapely.union_all([_polygon(path, ring, origin, 0) for ring in holes])
        polygon = _without(path, polygon, land, shapely.Point(project(origin, goal)[0]))
    east, north = np.ptp(polygon.exterior.coords, axis=0)
    others = len(found.shapes) - 1 - len(marked)
    omitted = f"{others:,} outlines that do not hold the goal" if others else found.left_out
    summary = (
        f"Read {path} as {kind}: a shore of {len(shell.degrees):,} points in degrees, "
        f"{east:,.0f} m by {north:,.0f} m about {origin[0]:.5f}, {origin[1]:.5f}; islands: "
        f"{len(polygon.interiors)}. Left out: {omitted}."
    )
    return Water(polygon, origin, summary)


def _choose(path: Path, found: Map, goal: NDArray[np.float64]) -> Shape:
    if len(found.shapes) == 1:
        return found.shapes[0]
    around = [s for s in found.shapes if _holds(s.rings[0], goal)]
    around = list({s.rings[0].degrees.tobytes(): s for s in around}.values())
    tests: list[Callable[[Shape], Any]] = [
        lambda shape: not any(_holds(hole, goal) for hole in shape.rings[1:]),
        lambda shape: not _LAND.search(shape.label),
        lambda shape: _WATER.search(shape.label),
    ]
    for test in tests:
        around = list(filter(test, around)) or around
    if len(around) != 1:
        raise InputError(
            f"{path} holds {len(found.shapes):,} outlines, and the goal lies in "
            f"{len(around) or 'none'} of them; it must lie in just one"
        )
    return around[0]


def _holds(ring: Ring, place: NDArray[np.float64]) -> bool:
    """Measured from the first point, so that a lake across the 180th meridian is in one piece."""
    offsets, point = ((each - ring.degrees[0] + 180) % 360 - 180 for each in (ring.degrees, place))
    near = len(offsets) > 2 and (offsets.min(0) <= point).all() and (point <= offsets.max(0)).all()
    return bool(near and shapely.contains_xy(shapely.Polygon(offsets), *point))


def _middle(degrees: NDArray[np.float64]) -> NDArray[np.float64]:
    offsets = (degrees - degrees[0] + 180) % 360 - 180
    middle = degrees[0] + (offsets.min(axis=0) + offsets.max(axis=0)) / 2
    return np.asarray(np.round((middle + 180) % 360 - 180, 9))


def _distinct(path: Path, ring: Ring) -> Ring:
    """Without points that repeat the one before."""
    if (outside := (np.abs(ring.degrees) > (90, 180)).any(axis=1)).any():
        row = int(outside.argmax())
        check_degrees(ring.degrees[row, 0], ring.degrees[row, 1], f"{path}, {ring.place(row)}")
    kept = np.flatnonzero((ring.degrees != np.roll(ring.degrees, 1, axis=0)).any(axis=1))
    if len(np.unique(ring.degrees[kept], axis=0)) < 3:
        raise InputError(f"{path}: an outline needs at least three different points")
    return Ring(ring.degrees[kept], ring.noun, [ring.numbers[i] for i in kept.tolist()])


def _polygon(
    path: Path, ring: Ring, origin: NDArray[np.float64], least_area: float = 1
) -> shapely.Polygon:
    ring = _distinct(path, ring)
    points = np.round(project(origin, ring.degrees), 4)
    if (extent := np.ptp(points, axis=0).max()) > MAX_EXTENT:
        raise InputError(f"{path} spans {extent / 1e3:,.0f} km; the limit is 20 km")
    hull = shapely.MultiPoint(points).convex_hull
    if not isinstance(hull, shapely.Polygon) or hull.area < least_area:
        raise InputError(f"{path}: the points lie on a line and enclose nothing")
    return _simple_polygon(points, hull, ring, path)


def _without(
    path: Path, lake: shapely.Polygon, land: shapely.Geometry, goal: shapely.Point
) -> shapely.Polygon:
    """The goal's part of the water that the `land` leaves."""
    if land.intersects(goal) and lake.intersects(goal):
        raise InputError(f"{path}: the goal lies on an island; it must be on the water")
    parts = [part for part in shapely.get_parts(lake - land) if part.area]
    if not parts:
        raise InputError(f"{path}: its islands leave no water")
    if len((water := min(parts, key=goal.distance)).interiors) > MAX_ISLANDS:
        raise InputError(f"{path} has {len(water.interiors):,} islands; the limit is {MAX_ISLANDS}")
    return water


def _simple_polygon(
    points: NDArray[np.float64], hull: shapely.Polygon, ring: Ring, path: Path
) -> shapely.Polygon:
    if shapely.LinearRing(points).is_simple:
        return shapely.Polygon(points)
    if not shapely.contains_xy(hull.buffer(-0.01), *points.T).any():
        _log.warning(
            "%s crosses itself as listed; its points were reordered round their hull.", path
        )
        return hull
    count = len(points)
    edges = np.asarray(shapely.linestrings(np.stack([points, np.roll(points, -1, axis=0)], axis=1)))
    tree = shapely.STRtree(edges)
    first, second = next(
        (i, j)
        for i in range(count)
        for j in np.sort(tree.query(edges[i], "intersects"))
        if 1 < j - i < count - 1 or (j > i and edges[i].intersection(edges[j]).length > 0)
    )
    one, other = (f"from {ring.place(i)} to {ring.place((i + 1) % count)}" for i in (first, second))
    raise InputError(
        f"{path}: the edge {one} crosses the edge {other}; list the points in order along the shore"
    )
