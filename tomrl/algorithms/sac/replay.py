"""A buffer of recent steps. Each item is packed into one row, so that a batch is one gather."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

Items = TypeVar("Items")

_RUN = 4


def create(items: Items, steps: int) -> Array:
    """An empty buffer for `steps` batches shaped like `items`."""
    return jnp.zeros((steps, *_pack(items).shape))


def add(buffer: Array, items: Items, update: Array) -> Array:
    """Stores the batch of training step `update` over the oldest one."""
    return jax.lax.dynamic_update_index_in_dim(buffer, _pack(items), update % buffer.shape[0], 0)


def sample(buffer: Array, like: Items, update: Array, key: Array, count: int) -> Items:
    """`count` items, uniformly from those stored up to and including step `update`.

    They come in runs of up to four neighbours, which are from different environments and so
    independent. A batch then misses the processor's cache a quarter as often.
    """
    steps, width, size = buffer.shape
    run = math.gcd(width, count, _RUN if count >= 16 * _RUN else 1)
    runs = jnp.minimum(update + 1, steps) * (width // run)
    # The modulo's bias, runs / 2^32, is far below the noise of any batch.
    index = jax.random.bits(key, (count // run,)) % runs.astype(jnp.uint32)
    _, unpack = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], like))
    return jax.vmap(unpack)(buffer.reshape(-1, run * size)[index].reshape(count, size))


def _pack(items: Items) -> Array:
    return jax.vmap(lambda item: ravel_pytree(item)[0])(items)
