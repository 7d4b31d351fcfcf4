"""The objective of a policy on its own fresh episodes."""

import chex
import jax.numpy as jnp
from jax import Array

_CLIP = 0.2


def clipped_surrogate(log_ratio: Array, advantage: Array) -> Array:
    """min(w A, clip(w, 0.8, 1.2) A), where log w = log π(a) / π_old(a). Both are scalars."""
    chex.assert_rank([log_ratio, advantage], 0)
    weight = jnp.exp(jnp.minimum(log_ratio, 5.0))
    return jnp.minimum(weight * advantage, jnp.clip(weight, 1 - _CLIP, 1 + _CLIP) * advantage)
