"""The latest episode of every environment, as `[step, env, ·]`.

It is the search's replay, the classifier's sample and the refinement's batch. A step is packed into
one row, so that a batch is one gather.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.two_stage.state_ratio import States
from tomrl.policies.inputs import Inputs

_SCALARS = 7


class Steps(NamedTuple):
    inputs: Inputs
    draw: Array
    recalled: Array  # What the state ratio reads, if that is not the start of the inputs.
    exposure: Array  # The weight with which its evidence counts: b̂, discounted if the budget is.
    mark: Array  # What the state ratio needs of the state, beside its public inputs.
    reward: Array  # Less the reference's mean at that step, as the score is.
    score: Array
    running: Array  # 1 until the episode has ended, and then 0.

    @property
    def states(self) -> States:
        return States(self.recalled if self.recalled.shape[-1] else self.inputs.vector, self.mark)


class Buffer(struct.PyTreeNode):
    rows: Array
    kinds: Any = struct.field(pytree_node=False)  # The class of its inputs, and the draw's type.
    sizes: tuple[int, ...] = struct.field(pytree_node=False)  # Of the parts after the vector.

    @classmethod
    def create(cls, example: Steps, horizon: int) -> "Buffer":
        at, rows = example.inputs, jnp.zeros((horizon, *pack(example).shape))
        sizes = tuple(part.shape[-1] for part in (at.mean, at.std, *example[1:3]))
        return cls(rows, (type(at), example.draw.dtype), sizes)

    def write(self, steps: Steps, step: Array) -> "Buffer":
        return self.replace(rows=self.rows.at[step].set(pack(steps)))

    def read(self, step: Array, env: Array) -> Steps:
        horizon, envs, _ = self.rows.shape
        return self.unpack(self.rows.reshape(horizon * envs, -1)[step * envs + env])

    def exposure(self, step: Array, env: Array) -> Array:
        """That field of `read` alone."""
        return self.rows[step, env, Steps._fields.index("exposure") - len(Steps._fields)]

    def unpack(self, rows: Array) -> Steps:
        edges = [rows.shape[-1] - _SCALARS - sum(self.sizes[first:]) for first in range(5)]
        vector, mean, std, draw, recalled, scalars = jnp.split(rows, edges, axis=-1)
        belief, time, *rest = (scalars[..., index] for index in range(_SCALARS))
        inputs, kind = self.kinds
        return Steps(inputs(vector, mean, std, belief, time), draw.astype(kind), recalled, *rest)

    @property
    def steps(self) -> Steps:
        return self.unpack(self.rows)


def pack(steps: Steps) -> Array:
    at = steps.inputs
    scalars = jnp.stack([at.belief, at.time, *steps[3:]], axis=-1)
    return jnp.concatenate([at.vector, at.mean, at.std, *steps[1:3], scalars], axis=-1)
