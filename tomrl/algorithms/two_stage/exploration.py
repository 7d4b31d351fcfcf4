"""How explorers stray during the search. The reference's noise never finds a goal off its path."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.sac.exploration import Holds
from tomrl.algorithms.two_stage.config import Flags
from tomrl.evidence.distributions import Categorical
from tomrl.policies.inputs import Inputs

_WIDEST = 0.5  # Of a random draw's deviation, unless that is under four of the reference's.
_TEMPERS = 8  # Explorers come in so many kinds, from calm to restless.


def draws(policy: Any, noise: Array) -> Array:
    """Of a batch of policies, from standard normal `noise` in the draws' shape."""
    return jnp.asarray(policy.from_noise(jnp.pad(noise, ((0, 0), (0, 1)))))


def stray(
    flags: Flags, holds: Holds, policy: Any, at: Inputs, noise: Array, key: Array
) -> tuple[Holds, Array]:
    """Draws of the `policy`, but for random ones that are held, of every size and length."""
    count = len(noise)
    index, (begin, length, size) = jnp.arange(count), jax.random.uniform(key, (3, count))
    longest = flags.explore_hold.astype(jnp.float32)
    share = flags.explore_share * 2 * (index % _TEMPERS + 0.5) / _TEMPERS
    begins = (holds.remaining <= 0) & (begin < share * jnp.log1p(longest) / longest)
    held = jnp.where(begins[:, None], draws(_wild(policy, at, size), noise), holds.draw)
    remaining = jnp.where(begins, jnp.ceil(longest**length).astype(jnp.int32), holds.remaining)
    own = draws(policy, noise)
    chosen = jnp.where(remaining[:, None] > 0, held.astype(own.dtype), own)
    # A policy that always goes at its first chance would never learn what waiting is worth.
    waits = at.time * count < flags.explore_delay * (2 * index - count)
    chosen = jnp.where(waits[:, None], draws(at.reference, noise), chosen)
    return Holds(held, jnp.maximum(remaining - 1, 0)), chosen


def _wild(policy: Any, at: Inputs, size: Array) -> Any:
    """The law of a random draw. Its `size` is from 0 to 1."""
    if isinstance(policy, Categorical):
        return Categorical(jnp.zeros_like(policy.log_probability))
    widest = jnp.maximum(_WIDEST / (2 * at.std), 2.0)
    return policy._replace(std=2 * at.std * widest ** size[:, None])
