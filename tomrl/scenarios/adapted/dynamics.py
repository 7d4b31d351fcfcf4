"""A scenario in a fitted world. Each episode draws its own world from the fit's uncertainty."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl.scenarios.adapted.world import World, term_values
from tomrl.scenarios.altered import Altered
from tomrl.scenarios.base import Outcome, Scenario
from tomrl.scenarios.options import Variation

# The nominal scenario gets the keys that it would get alone, so that both have the same luck.
_WORLD, _NOISE = 2**31 - 1, 2**31 - 2


class Visit(NamedTuple):
    truth: Any  # The nominal scenario's state.
    shift: Array  # Of this episode's world.
    weights: Array
    measured: Array


class Adapted(Altered):
    world: World
    noisy: bool = struct.field(pytree_node=False)  # Whether it adds any noise.

    @classmethod
    def create(cls, nominal: Scenario, world: World) -> "Adapted":
        kinds = {name: np.int32 if name == "terms" else np.float32 for name in World._fields}
        arrays = World(
            *(jax.device_put(np.asarray(x, kinds[n])) for n, x in world._asdict().items())
        )
        return cls(nominal, arrays, bool(np.any(world.disturbance) or np.any(world.sensor)))

    def settled(self, key: Array) -> Self:
        """One world that is drawn from the uncertainty, and then holds for every episode."""
        world, (shift, weights) = self.world, self._drawn(key)
        roots = {"shift_root": 0 * world.shift_root, "weight_roots": 0 * world.weight_roots}
        return self.replace(world=world._replace(shift=shift, weights=weights, **roots))

    def reset(self, key: Array) -> Visit:
        shift, weights = self._drawn(jax.random.fold_in(key, _WORLD))
        real = self._own.shifted(shift)
        truth = real.reset(key)
        truth = real.placed(truth, real.public(truth) + self.world.start)
        return Visit(truth, shift, weights, real.public(truth) + self._noise(key)[1])

    def step(self, state: Visit, action: Array, key: Array) -> tuple[Visit, Outcome]:
        real, (change, error) = self._own.shifted(state.shift), self._noise(key)
        truth, outcome = real.step(state.truth, action, key)
        if corrects := state.weights.size > 0:
            inputs = residual_inputs(real, real.public(state.truth), action)
            change += state.weights @ term_values(self.world, inputs, jnp)
        over = real.done(state.truth)
        if corrects or self.noisy:
            # The fit leaves out collisions, so the simulator alone says what one does.
            moved = real.placed(truth, real.public(truth) + change)
            truth = jax.tree.map(
                lambda a, b: jnp.where(over | outcome.collision, a, b), truth, moved
            )
        measured = jnp.where(over, state.measured, real.public(truth) + error)
        return state._replace(truth=truth, measured=measured), outcome

    def sense(self, state: Visit, public: Array, time: Array) -> Visit:
        return state._replace(truth=self._own.sense(state.truth, public, time), measured=public)

    def public(self, state: Visit) -> Array:
        return state.measured

    def private_features(self, state: Visit) -> Array:
        return self._own.private_features(state.truth)

    def reached(self, state: Visit) -> Array:
        return self._own.reached(state.truth)

    def done(self, state: Visit) -> Array:
        return self._own.done(state.truth)

    def at_fence(self, public: Array, margin: Array) -> Array:
        return self._own.shifted(self.world.shift).at_fence(public, margin)

    def varied(self, variation: Variation) -> Scenario:
        return self if variation.fitted else self._own.varied(variation)

    def _drawn(self, key: Array) -> tuple[Array, Array]:
        world, keys = self.world, jax.random.split(key)
        shift = world.shift_root @ jax.random.normal(keys[0], world.shift.shape)
        each = jax.random.normal(keys[1], world.weights.shape)
        return world.shift + shift, world.weights + jnp.einsum(
            "dfg,dg->df", world.weight_roots, each
        )

    def _noise(self, key: Array) -> Array:
        """What it adds to the true state, and to what is measured of that."""
        sizes = jnp.stack([self.world.disturbance, self.world.sensor])
        if not self.noisy:
            return jnp.zeros_like(sizes)
        return sizes * jax.random.normal(jax.random.fold_in(key, _NOISE), sizes.shape)


def residual_inputs(scenario: Scenario, public: Array, action: Array) -> Array:
    """The public state, and the action as the robot feels it."""
    if scenario.choices:
        return jnp.append(public, jax.nn.one_hot(action[0].astype(jnp.int32), scenario.choices))
    return jnp.append(public, scenario.relative(public, scenario.limit(action)))
