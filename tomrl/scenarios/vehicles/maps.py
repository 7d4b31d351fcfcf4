"""What the vehicles' maps share, without JAX."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.table import Table
from tomrl.scenarios.definition import Columns

if TYPE_CHECKING:
    import shapely

_LEAST_PAIRS = 3
# Distance covered over distance travelled. A path bends, and minutes are 60 seconds.
_PLAUSIBLE_PACE = (1 / 30, 5)


def ring(polygon: "shapely.Polygon") -> NDArray[np.float64]:
    """A polygon's outer vertices, anticlockwise."""
    points = np.array(polygon.exterior.coords)
    return (points if polygon.exterior.is_ccw else points[::-1])[:-1]


def lap_steps(lane: NDArray[np.float64], stride: float) -> int:
    """How long the reference takes to go round once, at `stride` metres a step."""
    return int(np.linalg.norm(lane - np.roll(lane, 1, axis=0), axis=1).sum() / stride)


def scores(constants: Mapping[str, float]) -> dict[str, float]:
    """What a bridge needs to work out an episode's return."""
    return {name: constants[name] for name in ("goal_score", "discount", "collision_score")}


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


def pace(
    columns: Columns, speed: NDArray[Any], step_seconds: float, within: float = np.inf
) -> float:
    """The median distance between successive looks, over the distance that their `speed` gives.

    Only looks `within` so many seconds of each other count. It is NaN if there are too few.
    """
    order = np.lexsort((columns["step"], columns["episode"]))
    episode, step, x, y = (columns[name][order] for name in ("episode", "step", "x", "y"))
    seconds = np.diff(step) * step_seconds * (np.diff(episode) == 0)
    travelled = (speed[order][1:] + speed[order][:-1]) / 2 * seconds
    moving = (travelled > 0) & (seconds <= within)
    if moving.sum() < _LEAST_PAIRS:
        return np.nan
    return float(np.median(np.abs(np.diff(x + 1j * y))[moving] / travelled[moving]))


def check_clock(table: Table, columns: Columns, speed: NDArray[Any], step_seconds: float) -> None:
    """Refuses times without a unit, if the robot's own motion belies the one that was assumed."""
    ratio, (low, high) = pace(columns, speed, step_seconds), _PLAUSIBLE_PACE
    if "time" in table.assumed and (ratio < low or ratio > high):
        raise InputError(
            f"{table.path}: with time read {table.readings['time']}, the robot covers {ratio:.2g} "
            "times the distance that its speed gives. State the unit in the header, as in "
            "time (s), time (ms) or time (mm:ss)"
        )
