"""A Crazyflie that patrols part of a room and has a private goal in the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tomrl.elementary import arcsinh, arctan2, cos_sin, length, modulo, vector
from tomrl.evidence.distributions import Gaussian
from tomrl.scenarios.aerial import quadrotor
from tomrl.scenarios.aerial.chart import RoomChart
from tomrl.scenarios.aerial.definition import MAX_RATE, RoomMap
from tomrl.scenarios.aerial.quadrotor import GRAVITY, Body
from tomrl.scenarios.base import Outcome, clock
from tomrl.scenarios.vehicles import geometry, goal, stopping
from tomrl.scenarios.vehicles.chart import Chart, between
from tomrl.scenarios.vehicles.vehicle import Conditions, Vehicle

# The reference's gains, in 1/s: position to velocity, to acceleration, and tilt to rate.
_LANE_GAIN, _VELOCITY_GAIN, _TILT_GAIN = 1.0, 2.0, 4.0
_HEIGHT_GAIN, _CLIMB_GAIN, _YAW_GAIN = 1.2, 3.0, 2.0
_PREVIEW = 0.5  # s. The patrol steers along the lane as it will be then, to hold its bends.
_MAX_ACCELERATION = 4.0


class Craft(NamedTuple):
    body: Body
    time: Array
    arrival: Array


class Room(Vehicle):
    bounds: Array

    state_names, action_names = RoomMap.columns
    strong_flow = 2.5
    audited = (
        *enumerate(["outward offset", "height", "progress", "vx", "vy", "vz"]),
        *enumerate(["tilt to x", "tilt to y", "yaw", "p", "q", "r"], 6),
    )

    @classmethod
    def create(cls, room: RoomMap) -> "Room":
        bounds, obstacles, place, constants = jax.tree.map(
            lambda value: jnp.asarray(np.asarray(value, np.float32)),
            (room.bounds, room.obstacles, room.goal, room.constants),
        )
        lane = geometry.make_lane(room.lane, 2 * np.pi * np.arange(len(room.lane)) / len(room.lane))
        return cls(lane, obstacles, place, constants, room.horizon, bounds)

    @property
    def sensor_errors(self) -> Array:
        return jnp.array([0.01] * 3 + [0.02] * 3 + [0.0] + [0.004] * 3 + [0.02] * 3)

    def under(self, conditions: Conditions) -> "Room":
        scales = dict.fromkeys(("mass", "inertia_xy", "inertia_z"), conditions.mass)
        scales |= {
            "drag": conditions.drag,
            "motor_lag": conditions.lag,
            "rate_gain": 1 / conditions.mass,
        }
        changed = {name: self.constants[name] * scale for name, scale in scales.items()}
        wind = dict(zip(("wind_x", "wind_y"), self.strong_flow * conditions.flow, strict=True))
        return self.replace(constants=self.constants | changed | wind)

    def in_flow(self, flow: ArrayLike) -> "Room":
        c, (x, y) = self.constants, jnp.asarray(flow)
        return self.replace(constants=c | {"wind_x": c["wind_x"] + x, "wind_y": c["wind_y"] + y})

    def at_step(self, seconds: Array | float, noise: float = 1.0) -> "Room":
        c = self.constants
        gust = noise * c["gust"] * jnp.sqrt(seconds / c["step_seconds"])
        return self.replace(constants=c | {"step_seconds": jnp.float32(seconds), "gust": gust})

    def reset(self, key: Array) -> Craft:
        c, (along_key, noise_key) = self.constants, jax.random.split(key)
        along = c["start_spread"] * jax.random.uniform(along_key, minval=-1.0)
        point, bearing = geometry.at_phase(self.lane, 2 * jnp.pi * along / self.lane.arc[-1])
        position = jnp.append(point, c["altitude"]) + c["start_noise"] * jax.random.normal(
            noise_key, (3,)
        )
        heading = jnp.stack([jnp.cos(bearing.tangent), jnp.sin(bearing.tangent), 0.0])
        body = quadrotor.hovering(c, tuple(position), tuple(c["cruise_speed"] * heading))
        return Craft(body, jnp.int32(0), goal.arrival(c, 0, self._to_goal(position), 0))

    def step(self, state: Craft, action: Array, key: Array) -> tuple[Craft, Outcome]:
        c, gust = self.constants, jax.random.normal(key, (3,))
        pushed = tuple(v + c["gust"] * g for v, g in zip(state.body.velocity, gust, strict=True))
        flown = quadrotor.fly(c, state.body._replace(velocity=pushed), self.limit(action))
        origin, end = state.body.position, flown.position
        collision = geometry.touches(self.obstacles, origin, end)
        for place, low, high in zip(end, *self.bounds, strict=True):
            collision |= (place <= low) | (place >= high)
        stopped = quadrotor.hovering(c, state.body.position, (jnp.zeros(()),) * 3)
        body = jax.tree.map(lambda a, b: jnp.where(collision, a, b), stopped, flown)
        distances = self._to_goal(origin), self._to_goal(body.position)
        arrival, outcome = goal.settle(c, state.arrival, state.time, distances, collision)
        return Craft(body, state.time + 1, arrival), outcome

    def sense(self, state: Craft, public: Array, time: Array) -> Craft:
        position, velocity, attitude, rates = map(tuple, jnp.split(public, [3, 6, 10]))
        arrival = goal.arrival(self.constants, state.arrival, self._to_goal(public[:3]), time)
        return Craft(Body(position, velocity, attitude, rates, state.body.rotors), time, arrival)

    def at_fence(self, public: Array, margin: Array) -> Array:
        margin, velocity = jnp.where(margin < 0, stopping.CRAFT_MARGIN, margin), public[3:6]
        seconds = stopping.CRAFT_REACTION + length(velocity) / (2 * stopping.CRAFT_BRAKING)
        end, (low, high) = public[:3] + seconds * velocity, self.bounds
        near = jnp.any((end <= low + margin) | (end >= high - margin))
        return near | geometry.touches(self.obstacles.at[:, 2].add(margin), public, end)

    def public(self, state: Craft) -> Array:
        return jnp.stack([part for parts in state.body[:4] for part in parts])

    def reference(self, public: Array) -> Gaussian:
        """A cascade from position down to body rates, with the nose held along +x."""
        c, (forward, left, up) = self.constants, quadrotor.axes(tuple(public[6:10]))
        wanted = self._patrol_velocity(geometry.locate(self.lane, public[:2]), public[2])
        gains, drag = (_VELOCITY_GAIN, _VELOCITY_GAIN, _CLIMB_GAIN), c["drag"] / c["mass"]
        push = [gains[i] * (wanted[i] - public[3 + i]) + drag * public[3 + i] for i in range(3)]
        climb = jnp.clip(push[2], -_MAX_ACCELERATION, _MAX_ACCELERATION)
        force = *quadrotor.capped(push[0], push[1], _MAX_ACCELERATION), GRAVITY + climb
        thrust = c["mass"] * force[2] / jnp.maximum(up[2], 0.5)
        roll, pitch = (
            _TILT_GAIN * sum(f * x for f, x in zip(force, axis, strict=True)) / length(force)
            for axis in (left, forward)
        )
        rates = -roll, pitch, -_YAW_GAIN * arctan2(forward[1], forward[0])
        margin = c["thrust_span"]  # So that the residual never meets the thrust's limits.
        thrust = jnp.clip(thrust, margin, c["max_thrust"] - margin)
        return Gaussian(
            mean=jnp.zeros(4),
            std=jnp.stack([c["thrust_std"], *[c["rate_std"]] * 3]),
            centre=vector(thrust, *(jnp.clip(rate, -MAX_RATE, MAX_RATE) for rate in rates)),
            span=jnp.stack([margin, *[c["rate_span"]] * 3]),
        )

    def limit(self, action: Array) -> Array:
        fastest = MAX_RATE + self.constants["rate_span"]
        thrust = jnp.clip(action[0], 0.0, self.constants["max_thrust"])
        return vector(thrust, *jnp.clip(action[1:], -fastest, fastest))

    def public_features(self, public: Array, time: Array) -> Array:
        """The state as it differs from the patrol, in the axes of the world."""
        c, bearing = self.constants, geometry.locate(self.lane, public[:2])
        forward, _, up = quadrotor.axes(tuple(public[6:10]))
        lead = geometry.lead(self.lane, bearing, c["cruise_speed"] * c["step_seconds"] * time)
        wanted = self._patrol_velocity(bearing, public[2])
        errors = [
            *(bearing.offset / 0.2, (public[2] - c["altitude"]) / 0.2, lead / 0.6),
            *((public[3 + i] - wanted[i]) / 0.25 for i in range(3)),
            *(up[0] / 0.1, up[1] / 0.1, arctan2(forward[1], forward[0]) / 0.2),
            *(rate / 0.7 for rate in public[10:13]),
        ]
        place = 1.5 * public[:2] / self.bounds[1, :2]
        rest = *place, *cos_sin(bearing.tangent), *clock(time, self.horizon)
        return jnp.stack([*map(arcsinh, errors), *rest])

    def private_features(self, state: Craft) -> Array:
        """Where the goal lies, in detail when near, until it is reached."""
        unit = 3 * self.constants["goal_radius"]
        away = [(at - x) / unit for at, x in zip(self.goal, state.body.position, strict=True)]
        seeking = state.arrival == goal.NOT_REACHED
        return seeking * vector(1.0, 2 * jnp.exp(-length(away)), *map(arcsinh, away))

    def chart(self) -> Chart:
        altitude, radius = (float(self.constants[name]) for name in ("altitude", "goal_radius"))
        height = between(altitude, float(self.goal[2]), radius / 2, 5)
        return RoomChart.create(self, 3, 10, [height, (-0.75, 0.75, 3)], [(6, 7), (7.2, 9)])

    def _patrol_velocity(self, bearing: geometry.Bearing, height: Array) -> quadrotor.Vector:
        c, lane = self.constants, self.lane
        place = modulo((bearing.arc + _PREVIEW * c["cruise_speed"]) / lane.arc[-1], 1) * lane.x.size
        ahead, inward = lane.tangent[jnp.round(place).astype(int)], _LANE_GAIN * bearing.offset
        (east, north), (cos, sin) = cos_sin(ahead), cos_sin(bearing.tangent)
        x, y = c["cruise_speed"] * east - inward * sin, c["cruise_speed"] * north + inward * cos
        climb = _HEIGHT_GAIN * (c["altitude"] - height)
        return *quadrotor.capped(x, y, c["max_speed"]), climb

    def _to_goal(self, position: Any) -> Array:
        return length([x - at for x, at in zip(position, self.goal, strict=True)])


create = Room.create
