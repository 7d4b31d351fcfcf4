"""What the vehicles' maps share, without JAX."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.table import Table
from tomrl.scenarios.definition import Columns


def ring(polygon: shapely.Polygon) -> NDArray[np.float64]:
    """A polygon's outer vertices, anticlockwise."""
    return np.array(shapely.geometry.polygon.orient(polygon).exterior.coords)[:-1]


def lap_steps(lane: NDArray[np.float64], stride: float) -> int:
    """How long the reference takes to go round once, at `stride` metres a step."""
    return int(shapely.LinearRing(lane).length / stride)


def straight_return(constants: Mapping[str, float], offsets: NDArray[Any], horizon: int) -> float:
    """The mean return of going straight to the goal at top speed, from these `offsets` in plan."""
    c, distance = constants, np.linalg.norm(offsets, axis=1)
    steps = np.ceil(np.maximum(distance - c["goal_radius"], 0) / c["max_speed"] / c["step_seconds"])
    return float(np.mean((steps < horizon) * c["goal_score"] * c["discount"] ** steps))


def check_place(table: Table, columns: Columns, outline: NDArray[Any]) -> None:
    """Refuses a log whose looks are mostly far from the `outline`."""
    places, size = np.column_stack([columns["x"], columns["y"]]), np.ptp(outline, axis=0)
    beyond = np.maximum(outline.min(axis=0) - places, places - outline.max(axis=0))
    if (beyond > size / 4).any(axis=1).mean() > 0.5:
        raise InputError(
            f"{table.path}: most looks lie far off the map, such as ({places[0, 0]:,.1f}, "
            f"{places[0, 1]:,.1f}). Is it the right scenario, and are x and y in metres?"
        )
