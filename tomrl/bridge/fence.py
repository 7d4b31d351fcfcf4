"""The geofence: the map's edge less a margin, its obstacles, and a room's floor and ceiling."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray


class Fence:
    def __init__(self, facts: Mapping[str, Any], margin: float) -> None:
        self._inside = shapely.Polygon(facts["fence"], facts.get("islands")).buffer(-margin)
        shapely.prepare(self._inside)
        self._obstacles = np.reshape(facts["obstacles"], (-1, 3))
        self._heights = np.add(facts["heights"], [margin, -margin]) if "heights" in facts else None

    def breach(self, state: NDArray[Any], launched: bool) -> str | None:
        """Where the robot is, if it may not be there. Until it is `launched` it may be low."""
        place = f"at x = {state[0]:,.2f} m, y = {state[1]:,.2f} m"
        if not shapely.contains_xy(self._inside, state[0], state[1]):
            return f"outside the geofence, {place}"
        if (np.hypot(*(self._obstacles[:, :2] - state[:2]).T) < self._obstacles[:, 2]).any():
            return f"inside an obstacle's geofence, {place}"
        if self._heights is not None:
            low, high = self._heights
            if state[2] > high or (launched and state[2] < low):
                return f"outside the geofence, at a height of {state[2]:.2f} m"
        return None
