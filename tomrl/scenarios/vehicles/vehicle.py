"""A vehicle, and one whose dynamics differ from episode to episode and whose sensors err.

The reference keeps its nominal constants, as a real controller would. Agent, reference and
supervisor all see the same measured state, so action densities stay exact.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.typing import ArrayLike

from tomrl.evidence.distributions import Categorical, Gaussian
from tomrl.scenarios.base import Outcome, Scenario
from tomrl.scenarios.options import Variation
from tomrl.scenarios.vehicles import geometry, goal


class Conditions(NamedTuple):
    """How one episode's vehicle differs from the nominal one. The first three are factors."""

    mass: Array
    drag: Array
    lag: Array
    flow: Array  # Current or wind along x and y, as a share of the vehicle's own scale.


class Vehicle(Scenario):
    """It patrols a lane, and its state holds the `time` and its `arrival` at a private goal."""

    lane: geometry.Lane
    obstacles: Array
    goal: Array
    constants: dict[str, Array]
    horizon: int = struct.field(pytree_node=False)

    @property
    def discount(self) -> Array:
        return self.constants["discount"]

    @property
    def sensor_errors(self) -> Array:
        """The usual deviation of each entry of the public state."""
        raise NotImplementedError

    def under(self, conditions: Conditions) -> Self:
        raise NotImplementedError

    def in_flow(self, flow: ArrayLike) -> Self:
        """With that much more current or wind, in m/s."""
        raise NotImplementedError

    def at_step(self, seconds: Array | float, noise: float = 1.0) -> Self:
        """The same vehicle, taken in steps of another length."""
        raise NotImplementedError

    def reached(self, state: Any) -> Array:
        return jnp.asarray(state.arrival != goal.NOT_REACHED)

    def varied(self, variation: Variation) -> Scenario:
        shares = variation.flow, variation.randomise, variation.mismatch, variation.sensor_noise
        arrays = (jnp.asarray(np.array(share, np.float32)) for share in shares)
        return Varied(self, *arrays) if variation.varies else self


class Trip(NamedTuple):
    truth: Any
    conditions: Conditions
    measured: Array


class Varied(Scenario):
    """Each quantity is off by ±`mismatch`, plus a uniform share of up to ±`spread`."""

    vehicle: Vehicle
    flow: Array  # The steady part, in m/s.
    spread: Array
    mismatch: Array
    sensor_noise: Array  # In units of the vehicle's usual errors.

    @property
    def audited(self) -> tuple[tuple[int, str], ...]:  # type: ignore[override]
        return self.vehicle.audited

    @property
    def horizon(self) -> int:
        return self.vehicle.horizon

    @property
    def discount(self) -> Array:
        return self.vehicle.discount

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.vehicle.state_names

    @property
    def action_names(self) -> tuple[str, ...]:
        return self.vehicle.action_names

    def reset(self, key: Array) -> Trip:
        start_key, draw_key, sensor_key = jax.random.split(key, 3)
        share, side = jax.random.uniform(draw_key, (2, 5), minval=-1.0)
        off = self.spread * share + self.mismatch * jnp.sign(side)
        conditions = Conditions(1 + off[0], 1 + off[1], 1 + off[2], off[3:])
        return self._measure(self._real(conditions).reset(start_key), conditions, sensor_key)

    def step(self, state: Trip, action: Array, key: Array) -> tuple[Trip, Outcome]:
        step_key, sensor_key = jax.random.split(key)
        truth, outcome = self._real(state.conditions).step(state.truth, action, step_key)
        return self._measure(truth, state.conditions, sensor_key), outcome

    def sense(self, state: Trip, public: Array, time: Array) -> Trip:
        return Trip(self.vehicle.sense(state.truth, public, time), state.conditions, public)

    def public(self, state: Trip) -> Array:
        return state.measured

    def reference(self, public: Array) -> Gaussian | Categorical:
        return self.vehicle.reference(public)

    def limit(self, action: Array) -> Array:
        return self.vehicle.limit(action)

    def relative(self, public: Array, action: Array) -> Array:
        return self.vehicle.relative(public, action)

    def public_features(self, public: Array, time: Array) -> Array:
        return self.vehicle.public_features(public, time)

    def private_features(self, state: Trip) -> Array:
        sensed: Any = self.vehicle.sense(state.truth, state.measured, state.truth.time)
        return self.vehicle.private_features(sensed._replace(arrival=state.truth.arrival))

    def reached(self, state: Trip) -> Array:
        return self.vehicle.reached(state.truth)

    def varied(self, variation: Variation) -> Scenario:
        return self.vehicle.varied(variation)

    def chart(self) -> Any:
        return self.vehicle.chart()

    def _real(self, conditions: Conditions) -> Vehicle:
        return self.vehicle.under(conditions).in_flow(self.flow)

    def _measure(self, truth: Any, conditions: Conditions, key: Array) -> Trip:
        errors = self.sensor_noise * self.vehicle.sensor_errors
        measured = self._real(conditions).public(truth) + errors * jax.random.normal(
            key, errors.shape
        )
        return Trip(truth, conditions, measured)
