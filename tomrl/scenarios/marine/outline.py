"""A lake's water in local metres, from a map file."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.maps import read_map
from tomrl.files.shapes import Map, Ring, Shape
from tomrl.scenarios.marine.figures import area_of, welded
from tomrl.scenarios.marine.selection import check_points, select

MAX_ISLANDS = 256
MAX_EXTENT = 20_000.0  # m
_NAMED = 5  # Shapes, in one message.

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
    """The water in the file that holds the `goal`, a latitude and a longitude."""
    found = _latitude_first(path, read_map(path), goal)
    pieces, land, passed_over, elsewhere = select(path, found.shapes, goal)
    shells = [piece.rings[0] for piece in pieces]
    holes = [*(hole for piece in pieces for hole in piece.rings[1:]), *land, *found.excluded]
    check_points(path, [*shells, *holes])
    origin = _middle(np.vstack([_distinct(path, shell).degrees for shell in shells]))
    polygons = [_polygon(path, shell, origin) for shell in shells]
    whole = polygon = polygons[0]
    if holes or len(polygons) > 1:
        whole = welded([*polygons]) if len(polygons) > 1 else polygon
        islands = shapely.union_all([_polygon(path, ring, origin, 0) for ring in holes])
        polygon = _without(path, whole, islands, shapely.Point(project(origin, goal)[0]))
    _check_extent(path, np.reshape(whole.bounds, (2, 2)))
    if passed_over:
        _log.warning(
            "%s: %d shapes in or beside the lake are neither shore nor land, and are left out: %s. "
            "If one is land, put land in its name.",
            *(path, len(passed_over), "; ".join(shape.name for shape in passed_over[:_NAMED])),
        )
    omitted = [found.left_out] * (found.left_out != "nothing")
    omitted += [f"{len(passed_over) + elsewhere:,} other shapes"] * bool(passed_over or elsewhere)
    east, north = np.ptp(polygon.exterior.coords, axis=0)
    summary = (
        f"Read {path} as {found.kind}: a shore of {sum(len(s.degrees) for s in shells):,} points"
        f"{f' in {len(shells):,} pieces' * (len(shells) > 1)}, {east:,.0f} m by {north:,.0f} m "
        f"about {origin[0]:.5f}, {origin[1]:.5f}; water: {polygon.area:,.0f} m²; islands: "
        f"{len(polygon.interiors)}. Left out: {'; '.join(omitted) or 'nothing'}."
    )
    return Water(polygon, origin, summary)


def _latitude_first(path: Path, found: Map, goal: NDArray[np.float64]) -> Map:
    def holds_goal(shapes: list[Shape]) -> bool:
        return any(area_of(each.rings[0], goal).covers(shapely.Point(0, 0)) for each in shapes)

    swapped = [
        shape._replace(rings=[ring._replace(degrees=ring.degrees[:, ::-1]) for ring in shape.rings])
        for shape in found.shapes
    ]
    if holds_goal(found.shapes) or not holds_goal(swapped):
        return found
    if not found.unlabelled:
        raise InputError(
            f"{path} holds the goal only if latitude and longitude are swapped; one of the two "
            "has them the wrong way round"
        )
    return found._replace(kind=f"{found.kind}, longitude first", shapes=swapped)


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
    _check_extent(path, points)
    hull = shapely.MultiPoint(points).convex_hull
    if not isinstance(hull, shapely.Polygon) or hull.area < least_area:
        raise InputError(f"{path}: the points lie on a line and enclose nothing")
    return _simple_polygon(points, hull, ring, path)


def _check_extent(path: Path, points: NDArray[np.float64]) -> None:
    if (extent := np.ptp(points, axis=0).max()) > MAX_EXTENT:
        raise InputError(f"{path} spans {extent / 1e3:,.0f} km; the limit is 20 km")


def _without(
    path: Path, lake: shapely.Geometry, land: shapely.Geometry, goal: shapely.Point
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
