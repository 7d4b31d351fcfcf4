"""What the refinement expects of the rest of an episode, and by how much each step did better."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from tomrl.algorithms.sac.batching import shared_map
from tomrl.algorithms.two_stage.buffer import Buffer, Steps
from tomrl.networks import Network, apply_mlp, scale_output


class Values(NamedTuple):
    """The score and the nats still to come, each in units of its own running size."""

    network: Network
    unit: Array
    actor_rate: Array

    def read(self, buffer: Buffer, mesh: Mesh | None) -> Array:
        """As `[step, env, 2]`."""

        def value(own: "Values", rows: Array) -> Array:
            at = buffer.unpack(rows)
            return apply_mlp(own.network.params, at.inputs.vector) * own.unit * at.running[:, None]

        return jnp.asarray(shared_map(value, mesh, self, buffer.rows))

    def rescaled(self, size: Array) -> "Values":
        """With units that move towards `size`, and the same values (PopArt)."""
        unit = jnp.where(self.unit > 0, self.unit + 0.1 * (size - self.unit), size)
        params = scale_output(self.network.params, self.unit / unit)
        return self._replace(network=self.network._replace(params=params), unit=unit)


def surplus(values: Array, gains: Array, steps: Array) -> Array:
    """Generalised advantages that look about so many `steps` ahead. All are `[step, env, 2]`."""
    decay = 1 - 1 / (1 + steps)

    def back(later: tuple[Array, Array], now: tuple[Array, Array]) -> Any:
        value, gain = now
        advantage = gain + later[0] - value + decay * later[1]
        return (value, advantage), advantage

    end = jnp.zeros_like(gains[0])
    return jnp.asarray(jax.lax.scan(back, (end, end), (values, gains), reverse=True)[1])


def value_loss(params: Any, batch: tuple[Steps, Array]) -> Array:
    steps, targets = batch
    errors = apply_mlp(params, steps.inputs.vector) - targets
    return jnp.mean(steps.running[:, None] * errors**2)


def over_companions(advantage: Array, running: Array, companions: int) -> Array:
    """Less the mean of the others that had the same looks, which takes the luck of those out."""
    own, counts = (x.reshape(len(x), companions, -1) for x in (advantage * running, 1.0 * running))
    others, count = (x.sum(axis=1, keepdims=True) - x for x in (own, counts))
    return (own - others / jnp.maximum(count, 1)).reshape(advantage.shape)
