"""Held random actions. The reference is narrow: its own noise never finds a goal off its path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Holds(NamedTuple):
    draw: Array
    remaining: Array  # Steps for which each explorer keeps its random draw.


def init(explorers: int, actions: int) -> Holds:
    return Holds(jnp.zeros((explorers, actions)), jnp.zeros(explorers, jnp.int32))


def step(
    holds: Holds, draws: Array, random_draws: Array, share: Array, length: Array, key: Array
) -> tuple[Holds, Array]:
    """Replaces `draws` by a random one held for `length` steps, on `share` of all steps."""
    chance = share / (length * (1 - share) + share)
    begins = (holds.remaining == 0) & (jax.random.uniform(key, holds.remaining.shape) < chance)
    held = jnp.where(begins[:, None], random_draws, holds.draw)
    remaining = jnp.where(begins, length, holds.remaining)
    chosen = jnp.where(remaining[:, None] > 0, held, draws)
    return Holds(held, jnp.maximum(remaining - 1, 0)), chosen
