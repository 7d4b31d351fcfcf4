"""The definition of a lake, in plain numbers, and the built-in `marine`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.coordinates import COORDINATES, read_degrees
from tomrl.files.headers import Layout
from tomrl.files.table import Table
from tomrl.scenarios.definition import Columns, Definition
from tomrl.scenarios.marine import boat_log
from tomrl.scenarios.vehicles.maps import check_place, scores, straight_return

_SHAPES = ("lane", "phase", "shore", "obstacles", "goal", "origin")


def _constant(default: float, low: float, high: float) -> Any:
    return dataclasses.field(default=default, metadata={"range": (low, high)})


@dataclasses.dataclass(frozen=True)
class Constants:
    """The numbers of `marine` that a lake file may replace. `docs/scenarios.md` has the units."""

    horizon: int = _constant(300, 2, 10_000)
    step_seconds: float = _constant(2.0, 1e-3, 60)
    lane_margin: float = _constant(5.0, 0.1, 1e3)
    goal_radius: float = _constant(2.0, 0.01, 1e3)
    start_phase: float = _constant(-0.6, -2 * np.pi, 2 * np.pi)
    start_spread: float = _constant(0.1 * np.pi, 0, np.pi)
    start_noise: float = _constant(0.5, 0, 100)
    cruise_speed: float = _constant(0.6, 1e-3, 100)
    max_speed: float = _constant(1.03, 1e-3, 100)
    max_torque: float = _constant(85.0, 1e-3, 1e6)
    speed_lag: float = _constant(2.0, 1e-3, 1e3)
    turn_rate: float = _constant(0.5, 1e-3, 100)
    drift: float = _constant(0.2, 0, 100)
    torque_std: float = _constant(0.25, 1e-3, 2)
    steering_std: float = _constant(0.08, 1e-3, 2)
    steering_distance: float = _constant(5.0, 0.01, 1e3)
    goal_score: float = _constant(100.0, 0, 1e6)
    discount: float = _constant(0.995, 1e-3, 1)
    collision_score: float = _constant(5.0, 0, 1e6)
    goal_bonus: float = _constant(10.0, 0, 1e3)
    progress_reward: float = _constant(0.15, 0, 1e3)
    collision_penalty: float = _constant(1.0, 0, 1e3)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, (low, high) = getattr(self, field.name), field.metadata["range"]
            whole = field.name == "horizon"
            if type(value) not in ((int,) if whole else (int, float)) or not low <= value <= high:
                kind = "a whole number" if whole else "a number"
                raise InputError(
                    f"{field.name} is {value!r}; it must be {kind} from {low:g} to {high:g}"
                )
        if self.cruise_speed >= self.max_speed:
            raise InputError(f"cruise_speed must be below max_speed, {self.max_speed:g} m/s")


@dataclasses.dataclass(frozen=True, eq=False)
class LakeMap(Definition):
    """Polygons are anticlockwise rows of (x east, y north) in metres."""

    lane: NDArray[np.float64]
    phase: NDArray[np.float64]  # φ of each lane vertex, rising from 0.
    shore: NDArray[np.float64]
    obstacles: NDArray[np.float64]  # Rows of x, y, radius.
    goal: NDArray[np.float64]
    origin: NDArray[np.float64]  # Latitude and longitude of (0, 0); empty for a built-in lake.
    constants: Constants
    islands: tuple[NDArray[np.float64], ...] = ()

    kind, robot = "lake", "surveyor"
    columns: ClassVar = ("x", "y", "heading", "speed"), ("torque", "steering")

    @property
    def horizon(self) -> int:
        return self.constants.horizon

    @property
    def place(self) -> list[float]:
        return list(self.origin.tolist())

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        values = {name: getattr(self, name) for name in _SHAPES} | vars(self.constants)
        return {name: np.asarray(value) for name, value in values.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        names = [field.name for field in dataclasses.fields(Constants) if field.name in arrays]
        constants = Constants(**{name: arrays[name].item() for name in names})
        shapes: dict[str, Any] = {name: arrays[name] for name in _SHAPES}
        return cls(**shapes, constants=constants)

    def robot_facts(self) -> dict[str, Any]:
        return {
            "robot": self.robot,
            "step_seconds": self.constants.step_seconds,
            "state_units": ["m", "m", "rad", "m/s"],
            "action_units": ["Nm", "rad"],
            "action_limits": [[0, 0], [self.constants.max_torque, 2 * math.pi]],
            "action_periods": [0, 2 * math.pi],
            "fence": self.shore.tolist(),
            "obstacles": self.obstacles.tolist(),
            "islands": [island.tolist() for island in self.islands],
            "origin": self.place,
            "max_speed": self.constants.max_speed,
            "speed_lag": self.constants.speed_lag,
            **scores(vars(self.constants)),
        }

    def straight_return(self, starts: NDArray[Any]) -> float:
        return straight_return(vars(self.constants), starts[:, :2] - self.goal, self.horizon)

    def log_layouts(self, usual: Layout) -> list[Layout]:
        if not {"x", "y"} <= usual.keys():
            return [usual]
        return [{name: usual[name] for name in ("x", "y")}, COORDINATES]

    def log_aliases(self) -> Layout:
        return boat_log.ALIASES

    def read_column(self, table: Table, name: str) -> NDArray[Any]:
        if name in COORDINATES:
            return read_degrees(table, name)
        if name not in self.units:  # Of a user's view.
            return super().read_column(table, name)
        return boat_log.read_column(table, name, self.units[name])

    def read_looks(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        if "x" not in columns:
            columns = columns | boat_log.positions(table, columns, origin)
        check_place(table, columns, self.shore)
        c, size = self.constants, float(np.ptp(self.shore, axis=0).max())
        return columns | boat_log.motion(table, columns, c.step_seconds, c.max_speed, size)

    def read_readings(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        if "latitude" not in columns and not {"x", "y"} <= columns.keys():
            return columns | boat_log.angles_alone(table, columns)
        unseen = dict.fromkeys(["speed", "heading"], np.full(len(table.lines), np.nan))
        return self.read_looks(table, unseen | columns, origin)


class IslandLake(LakeMap):
    """It is stored as a kind of its own, which a release that knows no islands refuses."""

    kind = "lake with islands"

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        sizes = np.array([len(island) for island in self.islands])
        return super().to_arrays() | {"islands": np.vstack(self.islands), "island_sizes": sizes}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        islands = np.split(arrays["islands"], np.cumsum(arrays["island_sizes"])[:-1])
        return dataclasses.replace(super().from_arrays(arrays), islands=tuple(islands))


def marine() -> LakeMap:
    """An elliptical lane round three fountains, with the goal 6 m inside it."""
    constants = Constants()
    phase = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    lane = np.stack([30 * np.cos(phase), 20 * np.sin(phase)], axis=1)
    normal = np.stack([20 * np.cos(phase), 30 * np.sin(phase)], axis=1)
    shore = lane + constants.lane_margin * normal / np.linalg.norm(normal, axis=1, keepdims=True)
    fountains = np.array([[-12.0, 4.0, 3.0], [12.0, 4.0, 3.0], [0.0, -6.0, 3.0]])
    goal = np.array([0.0, 14.0])
    return LakeMap(lane, phase, shore, fountains, goal, np.zeros(0), constants)
