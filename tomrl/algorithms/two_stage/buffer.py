"""The latest episode of every environment, as `[step, env, ·]`.

It is the search's replay, the classifier's sample and the refinement's batch. A step is packed into
one row, so that a batch is one gather.
"""

from typing import NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.sac.actor_critic import Inputs

_SCALARS = 6


class Steps(NamedTuple):
    inputs: Inputs
    draw: Array
    exposure: Array  # The weight with which its evidence counts: b̂, discounted if the budget is.
    surprise: Array  # The reference's, beyond the edge of its sample.
    reward: Array  # Less the reference's mean at that step, as the score is.
    score: Array


class Buffer(struct.PyTreeNode):
    rows: Array
    actions: int = struct.field(pytree_node=False)

    @classmethod
    def create(cls, example: Steps, horizon: int) -> "Buffer":
        return cls(jnp.zeros((horizon, *pack(example).shape)), example.draw.shape[-1])

    def write(self, steps: Steps, step: Array) -> "Buffer":
        return self.replace(rows=self.rows.at[step].set(pack(steps)))

    def read(self, step: Array, env: Array) -> Steps:
        horizon, envs, _ = self.rows.shape
        return self.unpack(self.rows.reshape(horizon * envs, -1)[step * envs + env])

    def unpack(self, rows: Array) -> Steps:
        edges = [rows.shape[-1] - _SCALARS - n * self.actions for n in (3, 2, 1, 0)]
        vector, mean, std, draw, scalars = jnp.split(rows, edges, axis=-1)
        belief, time, *rest = (scalars[..., index] for index in range(_SCALARS))
        return Steps(Inputs(vector, mean, std, belief, time), draw, *rest)

    @property
    def steps(self) -> Steps:
        return self.unpack(self.rows)


def pack(steps: Steps) -> Array:
    at = steps.inputs
    scalars = jnp.stack([at.belief, at.time, *steps[2:]], axis=-1)
    return jnp.concatenate([at.vector, at.mean, at.std, steps.draw, scalars], axis=-1)
