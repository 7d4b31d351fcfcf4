"""A vehicle, and one whose dynamics differ from episode to episode and whose sensors err.

The reference keeps its nominal constants, as a real controller would. Agent, reference and
supervisor all see the same measured state, so action densities stay exact.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.typing import ArrayLike

from tomrl.scenarios.altered import Altered
from tomrl.scenarios.base import Outcome, Parameter, Scenario
from tomrl.scenarios.options import Changes, Variation
from tomrl.scenarios.vehicles import geometry, goal

_SPREAD = 0.4  # By which share a vehicle's mass, drag and lag may well be off.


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

    strong_flow: ClassVar[float]  # m/s. `Conditions` give a current or wind as a share of it.

    @property
    def discount(self) -> Array:
        return self.constants["discount"]

    @property
    def sensor_errors(self) -> Array:
        """The usual deviation of each entry of the public state."""
        raise NotImplementedError

    def under(self, conditions: Conditions) -> Self:
        raise NotImplementedError

    def changed(self, changes: Changes) -> Self:
        (mass, drag, lag), flow = jnp.float32(changes.factors), jnp.float32(changes.flow)
        return self.under(Conditions(mass, drag, lag, jnp.zeros(2))).in_flow(flow)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        factors = (Parameter(name, 1.0, _SPREAD, "× nominal") for name in Conditions._fields[:3])
        return *factors, *(Parameter(f"flow_{x}", 0.0, self.strong_flow, "m/s") for x in "xy")

    def shifted(self, shift: Array) -> Self:
        mass, drag, lag = (each.at(shift[i]) for i, each in enumerate(self.parameters[:3]))
        return self.under(Conditions(mass, drag, lag, shift[3:]))

    def placed(self, state: Any, public: Array) -> Any:
        return self.sense(state, public, state.time)._replace(arrival=state.arrival)

    def in_flow(self, flow: ArrayLike) -> Self:
        """With that much more current or wind, in m/s."""
        raise NotImplementedError

    def at_step(self, seconds: Array | float, noise: float = 1.0) -> Self:
        """The same vehicle, taken in steps of another length."""
        raise NotImplementedError

    def reached(self, state: Any) -> Array:
        return jnp.asarray(state.arrival != goal.NOT_REACHED)

    def varied(self, variation: Variation) -> Scenario:
        steady = variation.flow, variation.factors
        shares = *steady, variation.randomise, variation.mismatch, variation.sensor_noise
        arrays = (jnp.asarray(np.array(share, np.float32)) for share in shares)
        return Varied(self, *arrays) if variation.varies else self


class Trip(NamedTuple):
    truth: Any
    conditions: Conditions
    measured: Array


class Varied(Altered):
    """Each quantity is off by ±`mismatch`, plus a uniform share of up to ±`spread`."""

    nominal: Vehicle
    flow: Array  # The steady part, in m/s.
    factors: Array  # The steady ones on mass, drag and lag.
    spread: Array
    mismatch: Array
    sensor_noise: Array  # In units of the vehicle's usual errors.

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
        return Trip(self.nominal.sense(state.truth, public, time), state.conditions, public)

    def public(self, state: Trip) -> Array:
        return state.measured

    def private_features(self, state: Trip) -> Array:
        sensed: Any = self.nominal.sense(state.truth, state.measured, state.truth.time)
        return self.nominal.private_features(sensed._replace(arrival=state.truth.arrival))

    def reached(self, state: Trip) -> Array:
        return self.nominal.reached(state.truth)

    def at_fence(self, public: Array, margin: Array) -> Array:
        one = jnp.ones(())
        return self._real(Conditions(one, one, one, jnp.zeros(2))).at_fence(public, margin)

    def _real(self, conditions: Conditions) -> Vehicle:
        mass, drag, lag = (conditions[i] * self.factors[i] for i in range(3))
        return self.nominal.under(Conditions(mass, drag, lag, conditions.flow)).in_flow(self.flow)

    def _measure(self, truth: Any, conditions: Conditions, key: Array) -> Trip:
        errors = self.sensor_noise * self.nominal.sensor_errors
        measured = self._real(conditions).public(truth) + errors * jax.random.normal(
            key, errors.shape
        )
        return Trip(truth, conditions, measured)
