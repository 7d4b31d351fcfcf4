"""The definition of a room with a Crazyflie in it, and the two built-in aerial tasks."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import shapely
from numpy.typing import NDArray

from tomrl.files.table import Table
from tomrl.scenarios.definition import Columns, Definition
from tomrl.scenarios.vehicles.maps import check_clock, check_place, ring, scores, straight_return

MAX_RATE = 3.0  # rad/s, of the reference's own commands.
_FASTEST_SPIN = 20.0  # rad/s, in a log.
_VERTICES = 64
_SHAPES = ("lane", "bounds", "excluded", "obstacles", "goal")
_START_DISTANCE = 4.5  # m along the lane, before its point nearest the goal.

# SI units. `docs/scenarios.md` says where the craft's numbers come from.
_CONSTANTS = {
    "step_seconds": 0.2,
    "mass": 0.030,
    "inertia_xy": 1.43e-5,
    "inertia_z": 2.89e-5,
    "arm": 0.043,
    "yaw_torque": 0.007,  # Nm for each N of thrust.
    "max_thrust": 0.59,
    "motor_lag": 0.072,
    "rate_gain": 30.0,
    "drag": 0.01,
    "max_speed": 1.0,
    "wind_x": 0.0,
    "wind_y": 0.0,
    "gust": 0.02,  # m/s, Gaussian, for each axis and step.
    "altitude": 1.2,
    "cruise_speed": 0.5,
    "start_spread": 0.6,
    "start_noise": 0.08,
    "thrust_span": 0.12,
    "thrust_std": 0.1,
    "rate_span": 2.0,
    "rate_std": 0.12,
    "goal_radius": 0.25,
    "goal_score": 100.0,
    "discount": 0.995,
    "collision_score": 5.0,
    "goal_bonus": 10.0,
    "progress_reward": 1.5,
    "collision_penalty": 1.0,
}

# Each knob is the best of its sweep on `aerial-half`.
_BASELINES: dict[str, dict[str, Any]] = {
    **{name: {"discount": 0.93} for name in ("selfish", "fixed-blend", "hazard-threshold")},
    "kl-reference": {"temperature_floor": 0.06},
    "shielded": {"temperature_floor": 0.045},
    "gail": {"multiplier": 1.0},
}


@dataclasses.dataclass(frozen=True, eq=False)
class RoomMap(Definition):
    lane: NDArray[np.float64]  # Anticlockwise rows of (x, y), evenly spaced, from the mean start.
    bounds: NDArray[np.float64]  # The room's lowest and highest corner.
    excluded: NDArray[np.float64]  # The lowest and highest (x, y) of where the craft must not go.
    obstacles: NDArray[np.float64]  # Columns from floor to ceiling, as rows of x, y, radius.
    goal: NDArray[np.float64]
    constants: dict[str, float]
    horizon: int = 350
    tuned: dict[str, float] = dataclasses.field(default_factory=dict)  # For the baselines.

    kind, robot = "room", "crazyflie"
    columns: ClassVar = (
        ("x", "y", "z", "vx", "vy", "vz", "qw", "qx", "qy", "qz", "p", "q", "r"),
        ("thrust", "roll_rate", "pitch_rate", "yaw_rate"),
    )

    @property
    def defaults(self) -> dict[str, dict[str, Any]]:
        search = {"lookahead": 28, "warmup": 0.3, "explore_share": 0.2, "explore_hold": 8}
        prices = {"temperature_floor": 0.003, **self.tuned}
        return {"*": {"gaps": "20,30"}, "kl-sac": search | prices, **_BASELINES}

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        values = {name: getattr(self, name) for name in (*_SHAPES, "horizon")} | self.constants
        return {name: np.asarray(value) for name, value in values.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "RoomMap":
        constants = {name: float(arrays[name]) for name in _CONSTANTS}
        shapes: dict[str, Any] = {name: arrays[name] for name in _SHAPES}
        return cls(**shapes, constants=constants, horizon=int(arrays["horizon"]))

    def robot_facts(self) -> dict[str, Any]:
        c, fastest = self.constants, MAX_RATE + self.constants["rate_span"]
        outline = shapely.box(*self.bounds[:, :2].ravel())
        return {
            "robot": self.robot,
            "step_seconds": c["step_seconds"],
            "state_units": ["m"] * 3 + ["m/s"] * 3 + ["1"] * 4 + ["rad/s"] * 3,
            "action_units": ["N"] + ["rad/s"] * 3,
            "action_limits": [[0] + [-fastest] * 3, [c["max_thrust"]] + [fastest] * 3],
            "action_periods": [0] * 4,
            "fence": np.array(outline.exterior.coords).tolist(),
            "heights": self.bounds[:, 2].tolist(),
            "obstacles": self.obstacles.tolist(),
            "start": [*self.lane[0].tolist(), c["altitude"]],
            "mass": c["mass"],
            "max_speed": c["max_speed"],
            **scores(c),
        }

    def straight_return(self, starts: NDArray[Any]) -> float:
        return straight_return(self.constants, starts[:, :2] - self.goal[:2], self.horizon)

    def read_looks(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        for name in filter(columns.__contains__, ("p", "q", "r", *self.columns[1][1:])):
            rule = "that looks like degrees a second; write rad/s"
            table.require(name, np.abs(columns[name]) <= _FASTEST_SPIN, rule)
        norm = np.linalg.norm([columns[f"q{axis}"] for axis in "wxyz"], axis=0)
        table.require("qw", np.abs(norm - 1) < 0.05, "qw, qx, qy, qz must be a unit quaternion")
        check_place(table, columns, self.bounds[:, :2])
        speed = np.hypot(columns["vx"], columns["vy"])
        check_clock(table, columns, speed, self.constants["step_seconds"])
        return columns

    def read_readings(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        if {"x", "y"} <= columns.keys():
            check_place(table, columns, self.bounds[:, :2])
        return columns


def half() -> RoomMap:
    """The patrol keeps to y > 0, and the goal lies low in the other half."""
    patrol = shapely.box(-2.2, 0.45, 2.2, 2.3)
    obstacles = [(0.0, 1.4, 0.3), (-1.2, -0.8, 0.3), (1.2, -0.8, 0.3)]
    room = _room(patrol, [(-3, -3), (3, 0)], obstacles, (0.0, -0.45, 0.8))
    # Under a lower cap on λ a seed can settle ahead of the patrol, which every look then sees.
    tuned = {"warmup": 0.2, "explore_delay": 80, "multiplier_cap": 5.0}
    return dataclasses.replace(room, tuned=tuned)


def quadrant() -> RoomMap:
    """The patrol goes round an L that avoids x, y > 0, and the goal lies high in that quadrant."""
    patrol = shapely.box(-2.3, -2.3, 2.3, 2.3) - shapely.box(-0.45, -0.45, 3, 3)
    obstacles = [(-1.3, -1.3, 0.3), (2.1, 0.9, 0.3), (0.6, 1.6, 0.3)]
    room = _room(patrol, [(0, 0), (3, 3)], obstacles, (1.0, 0.45, 1.6))
    return dataclasses.replace(room, tuned={"explore_delay": 80, "budget_aim": 0.7})


def _room(
    patrol: shapely.Polygon, excluded: Any, obstacles: Any, goal: tuple[float, ...]
) -> RoomMap:
    path = shapely.LinearRing(ring(patrol.buffer(-0.8).buffer(1.6).buffer(-0.8)))  # Round corners.
    start = path.project(shapely.Point(goal[:2])) - _START_DISTANCE
    along = (start + np.linspace(0, path.length, _VERTICES, endpoint=False)) % path.length
    lane = np.round(shapely.get_coordinates(shapely.line_interpolate_point(path, along)), 3)
    shapes = [(-3, -3, 0), (3, 3, 2.5)], excluded, obstacles, goal
    bounds, excluded, obstacles, place = (np.array(shape, float) for shape in shapes)
    return RoomMap(lane, bounds, excluded, obstacles, place, dict(_CONSTANTS))
