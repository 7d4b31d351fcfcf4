"""The training loop of the auditor's models.

Batches are drawn on the host, so no program is compiled for a number of episodes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels

Loss = Callable[[Any, Any], Array]

_OPTIMISER = optax.chain(optax.clip_by_global_norm(5.0), optax.scale_by_adam(b2=0.99))
_ROUNDS = 12  # Points in training at which the fit is checked on held-back episodes.
_LEAST_ROUND = 20
_CHUNK = 4096


class Fit(NamedTuple):
    params: Any
    halfway: Any  # What would have been chosen with half the steps.


def descend(
    loss: Loss,
    params: Any,
    draw_batch: Callable[[], Any],
    steps: int,
    rate: float,
    check: Callable[[Any], float] | None = None,
) -> Fit:
    """The averaged parameters that `check` finds least, or else the last."""
    state, length = _start(params), max(-(-steps // _ROUNDS), min(steps, _LEAST_ROUND))
    best, halfway, least = params, params, check(params) if check else np.inf
    for step in range(steps):
        share = min((step + 1) / 30, 1) * (0.51 + 0.49 * np.cos(np.pi * step / steps))
        follow = min(max(3 / length, 8 / (step + 1)), 1)
        state = _step(loss, state, draw_batch(), np.array([rate * share, follow], np.float32))
        if (steps - 1 - step) % length == 0:
            latest = check(state[2]) if check else -step
            if latest < least:
                best, least = state[2], latest
            halfway = best if 2 * step <= steps else halfway
    return Fit(best, halfway)


@jax.jit
def _start(params: Any) -> tuple[Any, Any, Any]:
    return params, _OPTIMISER.init(params), params


@functools.partial(kernels.jit, static_argnums=(0,))
def _step(loss: Loss, state: tuple[Any, Any, Any], batch: Any, rates: Array) -> Any:
    params, opt_state, average = state
    grads = jax.tree.map(jnp.nan_to_num, jax.grad(loss)(params, batch))
    direction, opt_state = _OPTIMISER.update(grads, opt_state)
    params = jax.tree.map(lambda p, d: p - rates[0] * d, params, direction)
    return params, opt_state, optax.incremental_update(params, average, rates[1])


def in_chunks(function: Callable[..., Any], params: Any, *columns: NDArray[Any]) -> NDArray[Any]:
    """A compiled `function(params, *rows)` on any number of rows, always at one shape."""
    count, parts = len(columns[0]), []
    for first in range(0, max(count, 1), _CHUNK):
        rows = [column[first : first + _CHUNK] for column in columns]
        if short := _CHUNK - len(rows[0]):
            rows = [np.concatenate([r, np.zeros((short, *r.shape[1:]), r.dtype)]) for r in rows]
        parts.append(np.asarray(function(params, *rows)))
    return np.concatenate(parts)[:count]


class Sampler:
    """Draws rows in proportion to `weight` × `boost`, with the weights that undo the boost."""

    def __init__(self, weight: NDArray[Any], boost: NDArray[Any], rng: np.random.Generator) -> None:
        chance = weight.astype(np.float64) * boost
        self._undo = (chance.sum() / weight.sum(dtype=np.float64) / boost).astype(np.float32)
        self._cumulative, self._rng = np.cumsum(chance / chance.sum()), rng
        self._queue = np.zeros(0, np.intp)

    def draw(self, count: int) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
        if len(self._queue) < count:  # Systematic resampling: an epoch sees every row its share.
            size = max(len(self._undo), count)
            marks = (np.arange(size) + self._rng.random()) / size * self._cumulative[-1]
            self._queue = self._rng.permutation(np.searchsorted(self._cumulative, marks))
        rows, self._queue = self._queue[:count], self._queue[count:]
        return rows, self._undo[rows]
