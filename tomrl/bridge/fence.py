"""The geofence: a robot must be able to stop clear of the map's edge and of its obstacles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray


class Fence:
    """The edge is a shore with its islands, or a room's walls, floor and ceiling."""

    def __init__(self, facts: Mapping[str, Any]) -> None:
        self._inside = shapely.Polygon(facts["fence"], facts.get("islands"))
        self._edge = self._inside.boundary
        obstacles = np.reshape(facts["obstacles"], (-1, 3))
        self._centres, self._radii = shapely.points(obstacles[:, :2]), obstacles[:, 2]
        self._heights = facts.get("heights")

    def breach(
        self, state: NDArray[Any], overrun: ArrayLike, margin: float, launched: bool = True
    ) -> str | None:
        """Where the robot is, if its way to a stop comes within `margin` of anything.

        `overrun` is that way, as x, y and z in m. Until it is `launched` it may be low.
        """
        way = np.array([state[:3], state[:3] + overrun])
        line, place = (
            shapely.LineString(way[:, :2]),
            f"x = {state[0]:,.2f} m, y = {state[1]:,.2f} m",
        )
        if not shapely.contains_xy(self._inside, *state[:2]):
            return f"outside the geofence, at {place}"
        distances = {
            "the map's edge": self._edge.distance(line),
            "an obstacle": min(shapely.distance(line, self._centres) - self._radii, default=np.inf),
        }
        if self._heights:
            place += f", z = {state[2]:.2f} m"
            distances["the ceiling"] = self._heights[1] - way[:, 2].max()
            distances["the floor"] = way[:, 2].min() - self._heights[0] if launched else np.inf
        for name, distance in distances.items():
            if distance <= margin:
                return (
                    f"at the geofence: from {place} it would stop within {margin:.2f} m of {name}"
                )
        return None
