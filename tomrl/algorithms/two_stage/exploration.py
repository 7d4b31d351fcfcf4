"""How explorers stray during the search. The reference's noise never finds a goal off its path."""

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.sac.actor_critic import Inputs
from tomrl.algorithms.sac.exploration import Holds
from tomrl.algorithms.two_stage.config import Flags
from tomrl.evidence.distributions import Gaussian

_WIDEST = 0.5  # Of a random draw's deviation, unless that is under four of the reference's.
_TEMPERS = 8  # Explorers come in so many kinds, from calm to restless.


def stray(
    flags: Flags, holds: Holds, policy: Gaussian, at: Inputs, noise: Array, key: Array
) -> tuple[Holds, Array]:
    """Draws of the `policy`, but for random ones that are held, of every size and length."""
    count = len(noise)
    index, (begin, length, size) = jnp.arange(count), jax.random.uniform(key, (3, count))
    longest = flags.explore_hold.astype(jnp.float32)
    share = flags.explore_share * 2 * (index % _TEMPERS + 0.5) / _TEMPERS
    begins = (holds.remaining <= 0) & (begin < share * jnp.log1p(longest) / longest)
    spread = 2 * at.std * jnp.maximum(_WIDEST / (2 * at.std), 2.0) ** size[:, None]
    held = jnp.where(begins[:, None], policy.mean + spread * noise, holds.draw)
    remaining = jnp.where(begins, jnp.ceil(longest**length).astype(jnp.int32), holds.remaining)
    draws = jnp.where(remaining[:, None] > 0, held, policy.mean + policy.std * noise)
    # A policy that always goes at its first chance would never learn what waiting is worth.
    waits = at.time * count < flags.explore_delay * (2 * index - count)
    draws = jnp.where(waits[:, None], at.mean + at.std * noise, draws)
    return Holds(held, jnp.maximum(remaining - 1, 0)), draws
