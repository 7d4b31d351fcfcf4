"""A ring of recent steps. Each item is packed into one row, so that a batch is one gather."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

Items = TypeVar("Items")


def create(items: Items, steps: int) -> Array:
    """An empty ring for `steps` batches shaped like `items`."""
    return jnp.zeros((steps, *_pack(items).shape))


def add(ring: Array, items: Items, update: Array) -> Array:
    """Stores the batch of training step `update` over the oldest one."""
    return jax.lax.dynamic_update_index_in_dim(ring, _pack(items), update % ring.shape[0], 0)


def sample(ring: Array, like: Items, update: Array, key: Array, count: int) -> Items:
    """`count` items, uniformly from those stored up to and including step `update`."""
    steps, width, _ = ring.shape
    rows = jnp.minimum(update + 1, steps) * width
    # The modulo's bias, rows / 2^32, is far below the noise of any batch.
    index = jax.random.bits(key, (count,)) % rows.astype(jnp.uint32)
    _, unpack = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], like))
    return jax.vmap(unpack)(ring.reshape(steps * width, -1)[index])


def _pack(items: Items) -> Array:
    return jax.vmap(lambda item: ravel_pytree(item)[0])(items)
