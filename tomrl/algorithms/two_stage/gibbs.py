"""Discrete actions: the policy is π ∝ π^S exp(Q / τ) of a critic, so no actor is trained."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from tomrl import losses
from tomrl.algorithms.two_stage.buffer import Steps
from tomrl.algorithms.two_stage.search import LEAST_FLOOR, Batch, Prices, Search, SearchState
from tomrl.networks import Network, apply_mlp, init_mlp, scale_output
from tomrl.policies.inputs import Inputs


def q_table(critic: Any, at: Inputs) -> Array:
    """Q of every action, as what they share and what sets each apart."""
    output = apply_mlp(critic, at.vector)
    return output[..., :1] + output[..., 1:] - output[..., 1:].mean(axis=-1, keepdims=True)


class GibbsSearch(Search):
    """Soft Q-learning. What acts is a moving average of the first critic."""

    def init(self, example: Steps, actor_key: Array, key: Array) -> SearchState:
        inputs, outputs = example.inputs.vector.shape[1], 1 + example.inputs.mean.shape[1]
        critics = [init_mlp(k, inputs, self.shapes.width, outputs) for k in jax.random.split(key)]
        return SearchState(Network.create(critics[0]), Network.create(critics), jnp.float32(1e-20))

    def _price(self, prices: Prices) -> Array:
        """λ, but never so low that τ would be 0."""
        return jnp.maximum(prices.multiplier, LEAST_FLOOR / self.actor.floor)

    def _improved(self, state: SearchState, grads: Any, prices: Prices, decay: Array) -> Network:
        critic = scale_output(state.critics.params[0], 1 / self._price(prices))
        acting = optax.incremental_update(
            critic, state.actor.target_params, self.flags.average_rate
        )
        return state.actor._replace(params=critic, target_params=acting)

    def _grads(self, learner: tuple[SearchState, Prices], batch: Batch) -> tuple[Any, Any]:
        (state, prices), now, then = learner, batch.now, batch.then
        first, second = (q_table(each, then.inputs) for each in state.critics.target_params)
        q = (first + second) / 2 - self.flags.pessimism * jnp.abs(first - second) / 2
        temperature = self._price(prices) * jnp.maximum(self.tariff.weight(then), self.actor.floor)
        value = jax.vmap(losses.gibbs_value)(q, then.inputs.mean, temperature)

        def taken(critics: Any) -> Array:
            tables = jnp.stack([q_table(each, now.inputs) for each in critics])
            return jnp.take_along_axis(tables, now.draw[None], axis=-1)[..., 0]

        return None, self._critic_grads(taken, value, learner, batch)
