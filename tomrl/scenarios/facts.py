"""What an exported policy tells its bridge about the vehicle and the place."""

import math
from typing import Any

import numpy as np
import shapely

from tomrl.scenarios.catalogue import Definition
from tomrl.scenarios.lake_map import LakeMap
from tomrl.scenarios.room import MAX_RATE
from tomrl.scenarios.room_map import RoomMap


def describe(definition: Definition) -> dict[str, Any]:
    """An action's period is 0 unless it is an angle. `fence` is an outline in metres."""
    if isinstance(definition, LakeMap):
        return _lake(definition)
    if isinstance(definition, RoomMap):
        return _room(definition)
    return {"robot": None, "action_periods": 0}


def _lake(lake: LakeMap) -> dict[str, Any]:
    c = lake.constants
    return {
        "robot": "surveyor",
        "step_seconds": c.step_seconds,
        "state_units": ["m", "m", "rad", "m/s"],
        "action_units": ["Nm", "rad"],
        "action_limits": [[0, 0], [c.max_torque, 2 * math.pi]],
        "action_periods": [0, 2 * math.pi],
        "fence": lake.shore.tolist(),
        "obstacles": lake.obstacles.tolist(),
        "origin": lake.origin.tolist(),
    }


def _room(room: RoomMap) -> dict[str, Any]:
    c, fastest = room.constants, MAX_RATE + room.constants["rate_span"]
    outline = shapely.box(*room.bounds[:, :2].ravel())
    return {
        "robot": "crazyflie",
        "step_seconds": c["step_seconds"],
        "state_units": ["m"] * 3 + ["m/s"] * 3 + ["1"] * 4 + ["rad/s"] * 3,
        "action_units": ["N"] + ["rad/s"] * 3,
        "action_limits": [[0] + [-fastest] * 3, [c["max_thrust"]] + [fastest] * 3],
        "action_periods": [0] * 4,
        "fence": np.array(outline.exterior.coords).tolist(),
        "heights": room.bounds[:, 2].tolist(),
        "obstacles": room.obstacles.tolist(),
        "start": [*room.lane[0].tolist(), c["altitude"]],
        "mass": c["mass"],
    }
