"""A lake's shore with few enough corners to simulate, and a lane in it that a boat can follow."""

import logging
import math

import numpy as np
import shapely
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.scenarios.marine.definition import Constants
from tomrl.scenarios.vehicles.maps import ring

CORNERS, ISLAND_CORNERS = 512, 1536
_TOLERANCE, _NOTICEABLE = 0.02, 0.25  # m
_EDGE = 1.5  # m. Short edges keep the turn of the lane's tangent close to each corner.
_DETAILED = 2048  # Points. Offsetting a ragged outline takes the square of their number.
_WIDEST = 20_000.0  # m

_log = logging.getLogger(__name__)


def shore_and_lane(
    water: shapely.Polygon, constants: Constants
) -> tuple[shapely.Polygon, NDArray[np.float64]]:
    shore, tolerance = _simplified(water)
    if tolerance > _NOTICEABLE:
        # Simplifying cuts across headlands, and the geofence goes by this shore.
        inner = _parts(shore.buffer(-tolerance, join_style="mitre", mitre_limit=1.1))
        if not inner:
            raise InputError(f"the outline winds too much to be drawn with {CORNERS} corners")
        shore = inner[0].normalize()
        _log.info("The shore was simplified, and lies up to %.1f m further in.", 2 * tolerance)
    exact = tolerance <= _NOTICEABLE and shapely.get_num_coordinates(water) <= _DETAILED
    lane = _lane(water if exact else shore, constants)
    if not shore.contains(shapely.LinearRing(lane)):
        raise InputError("the patrol lane would touch land; change lane_margin")
    return shore, lane


def clearance(c: Constants) -> float:
    """How far a compliant boat may be from its lane: three deviations, and a step at a corner.

    It steers by the nearest point of the lane, so it turns back if another side comes nearer.
    """
    stride = c.cruise_speed * c.step_seconds
    wobble = c.drift**2 + (stride * math.pi * c.steering_std) ** 2
    return 3 * math.sqrt(wobble * max(c.steering_distance / (2 * stride), 1)) + stride


def _lane(water: shapely.Polygon, constants: Constants) -> NDArray[np.float64]:
    """The line `lane_margin` inside the shore, from its point due east, as on `marine`."""
    margin, room = constants.lane_margin, clearance(constants)
    parts = [shapely.Polygon(part.exterior) for part in _parts(water.buffer(-margin))]
    if not parts:
        raise InputError(f"no water is {margin:g} m from the shore; lower lane_margin")
    basin = parts[0]
    if cores := [core for part in parts for core in _parts(part.buffer(-room))]:
        wide = max(cores, key=lambda core: core.area).buffer(room)
        basin = next(part for part in parts if part.contains(wide.representative_point()))
        corners = shapely.points(basin.exterior.coords)
        necked = sum(basin.contains(core) for core in cores) > 1
        if trimmed := necked or shapely.distance(wide, corners).max() > 3 * room:
            basin = shapely.Polygon(wide.exterior)
    if len(parts) > 1 or (cores and trimmed):
        _log.warning("The lane cannot pass the lake's narrows, and goes round its largest basin.")
    basin = _simplified(basin, margin / 2)[0].normalize()
    if not cores or len(basin.buffer(0.9 * room).interiors):
        _log.warning(
            "Two sides of the lane pass within %.1f m of each other, where compliant boats may "
            "turn back. %s lane_margin.",
            *(2 * room, "Raise" if cores else "Lower"),
        )
    points = ring(basin.segmentize(max(_EDGE, basin.length / CORNERS)))
    east = [points[:, 0].max(), basin.centroid.y]
    return np.roll(points, -np.argmin(np.round(np.hypot(*(points - east).T), 6)), axis=0)


def _parts(area: shapely.Geometry) -> list[shapely.Polygon]:
    """Largest first."""
    return sorted((part for part in shapely.get_parts(area) if part.area), key=lambda p: -p.area)


def _simplified(polygon: shapely.Polygon, most: float = math.inf) -> tuple[shapely.Polygon, float]:
    """With few enough corners for every step to search them all, and how far that moved it.

    It keeps more corners if it would otherwise move by more than `most`.
    """
    tolerance, polygon = _TOLERANCE, polygon.normalize()
    while tolerance < _WIDEST:
        # Keeping a ragged outline from crossing itself is slow, so a plain pass sees if it is near.
        rough = shapely.LineString(polygon.exterior.coords).simplify(
            tolerance, preserve_topology=False
        )
        last = 1.5 * tolerance > most
        if last or len(rough.coords) <= 2 * CORNERS:
            simple = polygon.simplify(tolerance)
            outer = len(simple.exterior.coords)
            inner = shapely.get_num_coordinates(simple) - outer
            if last or (outer <= CORNERS + 1 and inner <= ISLAND_CORNERS):
                return simple, tolerance
        tolerance *= 1.5
    raise InputError(f"the outline winds too much to be drawn with {CORNERS} corners")
