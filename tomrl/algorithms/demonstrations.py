"""What an imitator is shown of compliant episodes."""

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.evidence.ratio import resample
from tomrl.scenarios.episodes import Demonstrations


def shown_steps(compliant: Demonstrations, dense: Array, key: Array) -> Demonstrations:
    """The looks, or if `dense` every step, as one flat table in which each is equally common."""
    flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), compliant)
    rows = resample(key, (flat.observed | dense).astype(jnp.float32), flat.observed.size)
    # Rounding can carry the very last pick past the last look.
    rows = jnp.where(flat.observed[rows] | dense, rows, rows[0])
    return Demonstrations(*jax.tree.map(lambda leaf: leaf[rows], flat))
