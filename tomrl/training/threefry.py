"""JAX's own random bits, in a form that a CPU computes for many keys at once.

On a CPU, JAX runs Threefry-2x32 (Salmon et al., 2011) over arrays of the shape asked for. Thousands
of agents that each draw two numbers then leave the vector units idle.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry2x32_p
from jax.interpreters import mlir

_TURNS = (17, 29, 16, 24), (13, 15, 26, 6)
_PARITY = np.uint32(0x1BD11BDA)
# Each is four rotations, the two keys that are then added, and its own number.
_BLOCKS = np.array([[*_TURNS[n % 2], n % 3, (n + 1) % 3, n] for n in range(1, 6)], np.uint32)


def install() -> None:
    """For every program that this process compiles from now on. No draw changes."""
    mlir.register_lowering(threefry2x32_p, mlir.lower_fun(hashed), platform="cpu")


def hashed(*words: Array) -> tuple[Array, Array]:
    """The two words that the two of a key make of the two of a counter."""
    shape = jnp.broadcast_shapes(*(word.shape for word in words))
    first, second, x, y = (jnp.broadcast_to(word, shape).ravel() for word in words)
    keys = jnp.stack([first, second, first ^ second ^ _PARITY])

    def block(pair: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        (x, y), (*turns, one, other, count) = pair, row
        for turn in turns:
            x += y
            y = x ^ (y << turn | y >> 32 - turn)
        return (x + keys[one], y + keys[other] + count), None

    x, y = jax.lax.scan(block, (x + first, y + second), jnp.asarray(_BLOCKS))[0]
    return x.reshape(shape), y.reshape(shape)
