"""A step as a supervisor with a memory sees it: how far it is from where the last look led.

The description of a step is its innovation, then the last look's state and action, the gap, and
whether there was a last look. The innovation is what a linear forecast from that look leaves over,
in its own deviations. The forecast only has to bring out the tails. A classifier does the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.evidence import tails
from tomrl.scenarios.last_look import Trail


class Forecast(NamedTuple):
    """The reference's z, given a look k steps before. Tables begin at k = 1."""

    draw_mean: Array
    draw_std: Array
    slope: Array  # [k, F + A, F]
    spread: Array  # [k, F]


class LastLookInputs(struct.PyTreeNode):
    mean_gap: Array
    choices: int = struct.field(pytree_node=False)

    def of_trail(
        self, fit: Forecast, scale: tails.Scale, z: Array, trail: Trail, chosen: Array, step: Array
    ) -> Array:
        """The description of one step or a batch, if the last look is the `chosen` row."""
        pick = jax.nn.one_hot(chosen, trail.ages.shape[-1])[..., None]
        features, draw = (jnp.sum(pick * rows, axis=-2) for rows in trail[:2])
        before = tails.standardise(scale, features, jnp.maximum(step - chosen - 1, 0))
        return self._described(fit, z, before, draw, chosen + 1, step)

    def _described(
        self, fit: Forecast, z: Array, before: Array, draw: Array, gap: Array, step: Array
    ) -> Array:
        row, known = jnp.minimum(gap, len(fit.slope)) - 1, (gap <= step)[..., None]
        action = (self._coded(draw) - fit.draw_mean) / fit.draw_std
        look = jnp.where(known, jnp.concatenate([before, action], axis=-1), 0.0)
        expected = jnp.sum(look[..., None] * fit.slope[row], axis=-2)
        innovation = jnp.where(known, (z - expected) / fit.spread[row], z)
        timing = [2 * jnp.log(gap / self.mean_gap)[..., None], 2.0 * known - 1]
        return jnp.concatenate([innovation, look, *timing], axis=-1)

    def _coded(self, draw: Array) -> Array:
        return jax.nn.one_hot(draw[..., 0], self.choices) if self.choices else draw
