"""A Surveyor boat that patrols a lake and has a private goal off its lane."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tomrl.elementary import arcsinh, arctan2, cos_sin, length, modulo, vector
from tomrl.evidence.distributions import Gaussian
from tomrl.scenarios.base import Outcome, clock
from tomrl.scenarios.marine.chart import LakeChart
from tomrl.scenarios.marine.definition import LakeMap
from tomrl.scenarios.vehicles import geometry, goal, stopping
from tomrl.scenarios.vehicles.chart import Chart
from tomrl.scenarios.vehicles.vehicle import Conditions, Vehicle

_TURN = 2 * np.pi


class Boat(NamedTuple):
    position: Array  # m
    heading: Array  # rad, anticlockwise from +x, in 0..2π
    speed: Array  # m/s, through the water
    time: Array
    arrival: Array  # The first step at the goal, or -1.


class Lake(Vehicle):
    shore: Array
    current: Array  # m/s
    islands: Array  # Their edges, as `[4, N]`: from x and y to x and y.

    state_names, action_names = LakeMap.columns
    strong_flow = 0.25
    audited = ((2, "outward offset"), (3, "heading error"), (5, "speed"), (6, "progress"))

    @classmethod
    def create(cls, lake: LakeMap) -> "Lake":
        constants = dataclasses.asdict(lake.constants)
        horizon = constants.pop("horizon")
        shore, obstacles, place, constants = jax.tree.map(
            lambda value: jax.device_put(np.asarray(value, np.float32)),
            (lake.shore.T, lake.obstacles, lake.goal, constants),
        )
        lane = geometry.make_lane(lake.lane, lake.phase)
        edges = [np.hstack([each, np.roll(each, -1, axis=0)]) for each in lake.islands]
        islands = jax.device_put(np.vstack([np.zeros((0, 4)), *edges]).T.astype(np.float32))
        still = jax.device_put(np.zeros(2, np.float32))
        return cls(lane, obstacles, place, constants, horizon, shore, still, islands)

    @property
    def sensor_errors(self) -> Array:
        return jnp.array([0.3, 0.3, 0.03, 0.03])

    def under(self, conditions: Conditions) -> "Lake":
        scales = {
            "max_speed": 1 / conditions.drag,
            "speed_lag": conditions.lag * conditions.mass / conditions.drag,
            "turn_rate": 1 / conditions.mass,
        }
        changed = {name: self.constants[name] * scale for name, scale in scales.items()}
        current = self.strong_flow * conditions.flow
        return self.replace(constants=self.constants | changed, current=current)

    def in_flow(self, flow: ArrayLike) -> "Lake":
        return self.replace(current=self.current + flow)

    def at_step(self, seconds: Array | float, noise: float = 1.0) -> "Lake":
        c = self.constants
        drift = noise * c["drift"] * jnp.sqrt(seconds / c["step_seconds"])
        return self.replace(constants=c | {"step_seconds": jnp.float32(seconds), "drift": drift})

    def reset(self, key: Array) -> Boat:
        c = self.constants
        phase_key, noise_key = jax.random.split(key)
        spread = c["start_spread"] * jax.random.uniform(phase_key, minval=-1.0)
        point, bearing = geometry.at_phase(self.lane, c["start_phase"] + spread)
        position = point + c["start_noise"] * jax.random.normal(noise_key, (2,))
        position = jnp.where(
            self._blocked(position, position) | self._aground(point, position), point, position
        )
        arrival = goal.arrival(c, 0, self._to_goal(position), 0)
        heading = modulo(bearing.tangent, _TURN)
        return Boat(position, heading, c["cruise_speed"], jnp.int32(0), arrival)

    def step(self, state: Boat, action: Array, key: Array) -> tuple[Boat, Outcome]:
        c = self.constants
        seconds = c["step_seconds"]
        torque, steering = self.limit(action)
        wanted = c["max_speed"] * torque / c["max_torque"]
        speed = wanted + (state.speed - wanted) * jnp.exp(-seconds / c["speed_lag"])
        sharpest = c["turn_rate"] * seconds
        turn = jnp.clip(geometry.wrap_angle(steering - state.heading), -sharpest, sharpest)
        move = seconds * (state.speed + speed) / 2 * vector(*cos_sin(state.heading + turn / 2))
        move += seconds * self.current
        position = state.position + move + c["drift"] * jax.random.normal(key, (2,))

        collision = self._blocked(state.position, position)
        position = jnp.where(collision, state.position, position)
        distances = self._to_goal(state.position), self._to_goal(position)
        arrival, outcome = goal.settle(c, state.arrival, state.time, distances, collision)
        heading, speed = modulo(state.heading + turn, _TURN), jnp.where(collision, 0.0, speed)
        return Boat(position, heading, speed, state.time + 1, arrival), outcome

    def sense(self, state: Boat, public: Array, time: Array) -> Boat:
        arrival = goal.arrival(self.constants, state.arrival, self._to_goal(public[:2]), time)
        return Boat(public[:2], modulo(public[2], _TURN), self._through(public), time, arrival)

    def at_fence(self, public: Array, margin: Array) -> Array:
        margin = jnp.where(margin < 0, stopping.BOAT_RADIUS + stopping.DIFFERENTIAL_ERROR, margin)
        velocity = self._through(public) * vector(*cos_sin(public[2])) + self.current
        end = public[:2] + (stopping.BOAT_REACTION + self.constants["speed_lag"]) * velocity
        shore = jnp.concatenate([self.shore, jnp.roll(self.shore, -1, axis=1)])
        near = geometry.within(jnp.hstack([shore, self.islands]), end, margin)
        near |= geometry.touches(self.obstacles.at[:, 2].add(margin), public[:2], end)
        return near | self._aground(public[:2], end) | ~geometry.contains(self.shore, end)

    def public(self, state: Boat) -> Array:
        """The speed is over the ground, as a GPS gives it."""
        along, across = self._current_on(state.heading)
        speed = jnp.sqrt((state.speed + along) ** 2 + across**2)
        return jnp.concatenate([state.position, vector(state.heading, speed)])

    def reference(self, public: Array) -> Gaussian:
        c = self.constants
        half = c["max_torque"] / 2
        cruise = jnp.arctanh(2 * c["cruise_speed"] / c["max_speed"] - 1)
        return Gaussian(
            mean=jnp.stack([cruise, 0.0]),
            std=jnp.stack([c["torque_std"], c["steering_std"]]),
            centre=vector(half, self._course(geometry.locate(self.lane, public[:2]))),
            span=jnp.stack([half, jnp.pi]),
        )

    def limit(self, action: Array) -> Array:
        torque = jnp.clip(action[0], 0.0, self.constants["max_torque"])
        return vector(torque, modulo(action[1], _TURN))

    def relative(self, public: Array, action: Array) -> Array:
        return jnp.stack([action[0], geometry.wrap_angle(action[1] - public[2])])

    def public_features(self, public: Array, time: Array) -> Array:
        """The state as it differs from the patrol: off the lane, off course, early or late."""
        c = self.constants
        bearing = geometry.locate(self.lane, public[:2])
        cos, sin = cos_sin(public[2] - self._course(bearing))
        stride = c["cruise_speed"] * c["step_seconds"]
        due = geometry.at_phase(self.lane, c["start_phase"])[1].arc + stride * time
        lead = geometry.lead(self.lane, bearing, due)
        extent = jnp.max(jnp.abs(self.shore))
        return jnp.stack(
            [
                1.5 * public[0] / extent,
                1.5 * public[1] / extent,
                arcsinh(bearing.offset / stride),
                arcsinh(3 * sin),
                1 - cos,
                6 * (public[3] - c["cruise_speed"]) / c["max_speed"],
                arcsinh(lead / (4 * stride)),
                *clock(time, self.horizon),
            ]
        )

    def private_features(self, state: Boat) -> Array:
        """Where the goal lies as seen from the boat, in detail when near, until it is reached."""
        east, north = (self.goal - state.position) / (3 * self.constants["goal_radius"])
        cos, sin = cos_sin(state.heading)
        ahead, abeam = east * cos + north * sin, north * cos - east * sin
        near = 2 * jnp.exp(-length((ahead, abeam)))
        seeking = state.arrival == goal.NOT_REACHED
        return seeking * vector(1.0, arcsinh(ahead), arcsinh(abeam), near)

    def chart(self) -> Chart:
        return LakeChart.create(self, 2, 15, [(-1.4, 1.4, 7)], [(1.5, 3), (6, 9)])

    def _through(self, public: Array) -> Array:
        """The speed through the water."""
        along, across = self._current_on(public[2])
        return jnp.sqrt(jnp.maximum(public[3] ** 2 - across**2, 1e-12)) - along

    def _current_on(self, heading: Array) -> tuple[Array, Array]:
        (east, north), (cos, sin) = self.current, cos_sin(heading)
        return east * cos + north * sin, north * cos - east * sin

    def _course(self, bearing: geometry.Bearing) -> Array:
        return bearing.tangent + arctan2(bearing.offset, self.constants["steering_distance"])

    def _to_goal(self, position: Array) -> Array:
        return length(position - self.goal)

    def _blocked(self, origin: Array, end: Array) -> Array:
        solid = geometry.touches(self.obstacles, origin, end) | self._aground(origin, end)
        return solid | ~geometry.contains(self.shore, end)

    def _aground(self, origin: Array, end: Array) -> Array | bool:
        return geometry.crosses(self.islands, origin, end) if self.islands.size else False


create = Lake.create
