"""The policy of a finite MDP: a table over the step, the state and the time since a token."""

from typing import Any

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.evidence.distributions import Categorical
from tomrl.policies.base import Actor
from tomrl.scenarios.watched import Observation


class Table(Actor):
    """Its `params` are `log_policy[t, a, s, k - 1]` and `log_ratio[t, s]`.

    If it `remembers`, both have a last axis over the age k and then the last look, which is 0
    before the first and after that 1 + a S + s. Where looks react, the policy has an axis over the
    mode before that over the age.
    """

    remembers: bool = struct.field(pytree_node=False)

    def policy(self, params: dict[str, Any], observation: Observation) -> Categorical:
        (time, place, known), table = self._index(params, observation), params["log_policy"]
        modes = (observation.mode,) * (table.ndim == 5)
        return Categorical(table[time, :, place, *modes, known])

    def log_ratio(self, params: dict[str, Any], observation: Observation) -> Array:
        return params["log_ratio"][self._index(params, observation)[: 2 + self.remembers]]

    def table(self, params: dict[str, Any]) -> Array:
        table = jnp.asarray(params["log_policy"])
        steps, actions, states = table.shape[:3]
        shape = steps, actions, states, -1, actions * states + 1
        return table.reshape(shape) if self.remembers else table

    def _index(self, params: dict[str, Any], seen: Observation) -> tuple[Array, Array, Array]:
        _, actions, states, *_, known = params["log_policy"].shape
        if not self.remembers:
            return cell(seen, states, known)
        last, lasts = seen.last_look, actions * states + 1
        time, place, age = cell(seen, states, known // lasts)
        return time, place, age * lasts + last.known * (1 + last.draw[0] * states + last.public[0])


def cell(seen: Observation, states: int, ages: int) -> tuple[Array, Array, Array]:
    """The step, the state and the age less 1. The last of the `ages` stands for all later ones."""
    return seen.step, seen.features[..., 0] % states, jnp.minimum(seen.silence, ages) - 1
