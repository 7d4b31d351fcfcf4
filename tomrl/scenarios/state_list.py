"""Numbers the public states of a task that has few of them, such as a grid in one-hot form."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_LEVELS = 4093  # In a unit of the scale. States that differ by rounding alone are the same.


def state_key(public: Array, scale: Array) -> Array:
    """A whole number for `public[..., F]`. Two states share one with a chance of 2^-32."""
    level = jnp.round(public / scale * _LEVELS).astype(jnp.int32).astype(jnp.uint32)
    salt = np.random.default_rng(0).integers(2**32, size=scale.shape, dtype=np.uint32)
    mixed = (level ^ salt) * np.uint32(0x85EBCA6B)
    return jnp.sum((mixed ^ (mixed >> 15)) * np.uint32(0xC2B2AE35), axis=-1)


class StateList(NamedTuple):
    states: Array  # [S, F], in the order of their keys.
    keys: Array
    scale: Array

    def number(self, public: Array) -> Array:
        """Its place in the list, or S if it is not there."""
        key = state_key(public, self.scale)
        place = jnp.minimum(jnp.searchsorted(self.keys, key), self.keys.size - 1)
        return jnp.where(self.keys[place] == key, place, self.keys.size)
