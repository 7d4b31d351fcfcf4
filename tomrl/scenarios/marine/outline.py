"""A lake's outline, from a `latitude,longitude` CSV or from GeoJSON, in local metres."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.tables import read_table
from tomrl.files.text import finite_number, fold_keys, read_json, read_text

MAX_POINTS = 20_000
MAX_EXTENT = 20_000.0  # m
COORDINATES = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long", "lng")}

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


def read_outline(path: Path) -> tuple[shapely.Polygon, NDArray[np.float64]]:
    """The shore, and the latitude and longitude of its (0, 0): the middle of its extent."""
    is_json = path.suffix.lower().endswith("json") or read_text(path).lstrip()[0] == "{"
    degrees, places = (_geojson if is_json else _csv)(path)
    if len(degrees) > MAX_POINTS:
        raise InputError(f"{path} has {len(degrees):,} points; the limit is {MAX_POINTS:,}")
    for (latitude, longitude), place in zip(degrees, places, strict=True):
        check_degrees(latitude, longitude, f"{path}, {place}")
    kept = np.flatnonzero((degrees != np.roll(degrees, 1, axis=0)).any(axis=1))
    degrees, places = degrees[kept], [places[i] for i in kept]
    if len(np.unique(degrees, axis=0)) < 3:
        raise InputError(f"{path}: an outline needs at least three different points")
    # Measured from the first point, so that a lake across the 180th meridian stays in one piece.
    offsets = (degrees - degrees[0] + 180) % 360 - 180
    middle = degrees[0] + (offsets.min(axis=0) + offsets.max(axis=0)) / 2
    origin = np.round((middle + 180) % 360 - 180, 9)
    points = np.round(project(origin, degrees), 4)
    if (extent := np.ptp(points, axis=0).max()) > MAX_EXTENT:
        raise InputError(f"{path} spans {extent / 1e3:,.0f} km; the limit is 20 km")
    return _simple_polygon(points, places, path), origin


def _simple_polygon(points: NDArray[np.float64], places: list[str], path: Path) -> shapely.Polygon:
    hull = shapely.MultiPoint(points).convex_hull
    if not isinstance(hull, shapely.Polygon) or hull.area < 1:
        raise InputError(f"{path}: the points lie on a line and enclose no water")
    if shapely.LinearRing(points).is_simple:
        return shapely.Polygon(points)
    if shapely.distance(hull.exterior, shapely.points(points)).max() < 0.01:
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
    one, other = (f"from {places[i]} to {places[(i + 1) % count]}" for i in (first, second))
    raise InputError(
        f"{path}: the edge {one} crosses the edge {other}; list the points in order along the shore"
    )


def _csv(path: Path) -> tuple[NDArray[np.float64], list[str]]:
    table = read_table(path, COORDINATES)
    degrees = np.stack([table.numbers(column) for column in COORDINATES], axis=1)
    return degrees, [f"line {line}" for line in table.lines]


def _geojson(path: Path) -> tuple[NDArray[np.float64], list[str]]:
    shapes = list(_shapes(read_json(path), str(path)))
    areas = [rings for kind, rings in shapes if kind == "area"] or [rings for _, rings in shapes]
    if len(areas) != 1:
        raise InputError(f"{path} holds {len(areas)} outlines; it must hold one Polygon")
    rings = areas[0]
    if not (isinstance(rings, list) and rings and isinstance(rings[0], list) and rings[0]):
        raise InputError(f"{path}: the coordinates must be a list of rings of positions")
    degrees = []
    for number, position in enumerate(rings[0], 1):
        if not isinstance(position, list) or len(position) < 2:
            raise InputError(f"{path}, point {number}: a position is [longitude, latitude]")
        degrees.append([finite_number(position[i], f"{path}, point {number}") for i in (1, 0)])
    if len(rings) > 1:
        raise InputError(f"{path} has islands; remove them and list them under obstacles")
    return np.array(degrees), [f"point {number}" for number in range(1, len(degrees) + 1)]


def _shapes(node: Any, where: str) -> Iterator[tuple[str, Any]]:
    """The rings of each polygon or line. Points, such as a marked goal, are passed over."""
    if isinstance(node, list):
        for child in node:
            yield from _shapes(child, where)
    elif isinstance(node, dict):
        node = fold_keys(node, where)
        match str(node.get("type")).strip().lower(), node.get("coordinates"):
            case "polygon", rings:
                yield "area", rings
            case "multipolygon", list(polygons):
                yield from (("area", rings) for rings in polygons)
            case "linestring", line:
                yield "line", [line]
        yield from _shapes([node.get(k) for k in ("features", "geometry", "geometries")], where)
