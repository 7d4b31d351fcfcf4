"""The training loop of the auditor's networks.

Batches are drawn on the host, so no program is compiled for a number of episodes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels

Loss = Callable[[Any, Any], Array]

BLOCK = 10  # Steps in one compiled call.
_OPTIMISER = optax.chain(optax.clip_by_global_norm(5.0), optax.scale_by_adam(b2=0.99))
_ROUNDS = 6  # How often training is checked.
_CHUNK = 4096


def descend(
    loss: Loss,
    params: Any,
    draw_batches: Callable[[int], Any],
    steps: int,
    learning_rate: float,
    check: Callable[[Any], float],
    least_gain: float | None = None,
) -> tuple[Any, float]:
    """The averaged parameters that `check` finds least, and what the later steps took off that.

    `draw_batches(step)` gives the `BLOCK` batches from that step on. With a `least_gain` it returns
    the start at once if the first round of steps has not taken so much off.
    """
    blocks = -(-steps // BLOCK)
    steps, length, times = blocks * BLOCK, -(-blocks // _ROUNDS), np.arange(1, blocks * BLOCK + 1)
    rates = (
        learning_rate * np.minimum(times / 30, 1) * (0.51 + 0.49 * np.cos(np.pi * times / steps))
    )
    schedule = np.asarray([rates, np.clip(8 / times, 4 / (length * BLOCK), 1)], np.float32).T
    state, best, least = _start(params), params, check(params) - (least_gain or 0)
    halfway = least
    for block in range(blocks):
        state = _steps(loss, state, draw_batches(block * BLOCK), schedule[block * BLOCK :][:BLOCK])
        if (block + 1) % length == 0 or block + 1 == blocks:
            if (latest := check(state[2])) < least:
                best, least = state[2], latest
            halfway = least if block < max(blocks / 2, length) else halfway
            if best is params and least_gain:
                break
    return best, halfway - least


@jax.jit
def _start(params: Any) -> tuple[Any, Any, Any]:
    return params, _OPTIMISER.init(params), params


@functools.partial(kernels.jit, static_argnums=(0,))
def _steps(loss: Loss, state: tuple[Any, Any, Any], batches: Any, rates: Array) -> Any:
    def step(state: tuple[Any, Any, Any], given: Any) -> tuple[Any, None]:
        (params, opt_state, average), (batch, (learning_rate, averaging)) = state, given
        grads = jax.tree.map(jnp.nan_to_num, jax.grad(loss)(params, batch))
        direction, opt_state = _OPTIMISER.update(grads, opt_state)
        params = jax.tree.map(lambda p, d: p - learning_rate * d, params, direction)
        return (params, opt_state, optax.incremental_update(params, average, averaging)), None

    return jax.lax.scan(step, state, (batches, rates))[0]


def in_chunks(function: Callable[..., Any], *columns: Any) -> NDArray[Any]:
    """A compiled `function` of one or more rows of these `columns`, always at one shape."""
    count, parts = len(columns[0]), []
    for first in range(0, count, _CHUNK):
        last = first + _CHUNK
        rows = slice(first, last) if last <= count else np.arange(first, last) % count
        parts.append(np.asarray(function(*(column[rows] for column in columns))))
    return np.concatenate(parts)[:count]
