"""A fresh estimate of the state ratio log r, from episodes that the agent never learned from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.evidence import ratio, ratio_fit

Auditor = Callable[[NDArray[Any]], NDArray[np.float64]]

_CHUNK = 8192
_PRIOR_LOOKS = 0.5


def fit(
    agent: NDArray[Any],
    weight: NDArray[Any],
    reference: NDArray[Any],
    width: int,
    steps: int,
    key: Array,
) -> Auditor:
    """Learns log r from public features `[episode, step, ·]`; `weight` is P(look) at the agent's.

    Integer features name the cells of a table, which are counted.
    """
    if not weight.any():
        return lambda features: np.zeros(len(features))
    if np.issubdtype(agent.dtype, np.integer):
        return _count(agent, weight, reference)
    params = ratio_fit.fit(agent, weight, reference, width, steps, key)

    def auditor(features: NDArray[Any]) -> NDArray[np.float64]:
        padded = np.pad(features, ((0, -len(features) % _CHUNK), (0, 0)))
        chunks = [padded[i : i + _CHUNK] for i in range(0, len(padded), _CHUNK)]
        logits = [np.zeros(0), *(_log_ratio(params, chunk) for chunk in chunks)]
        return np.concatenate(logits)[: len(features)]

    return auditor


_log_ratio = jax.jit(ratio.log_ratio)


def _count(agent: NDArray[Any], weight: NDArray[Any], reference: NDArray[Any]) -> Auditor:
    pooled = np.concatenate([_cells(agent), _cells(reference)], axis=None)
    known, index = np.unique(pooled, return_inverse=True)
    size = len(known) + 1  # The last cell stands for all never visited.
    agent, reference = (
        part.reshape(-1, weight.shape[1]) for part in np.split(index, [weight.size])
    )
    paired = np.broadcast_to(weight.sum(0) / len(reference), reference.shape)
    visits = [
        jnp.asarray(np.bincount(cells.ravel(), weights.ravel(), size))
        for cells, weights in ((agent, weight), (reference, paired))
    ]
    table = np.asarray(ratio.counted_log_ratio(visits[0], visits[1], _PRIOR_LOOKS), np.float64)

    def auditor(features: NDArray[Any]) -> NDArray[np.float64]:
        cells = _cells(features)
        place = np.minimum(np.searchsorted(known, cells), size - 2)
        return np.asarray(table[np.where(known[place] == cells, place, -1)])

    return auditor


def _cells(features: NDArray[Any]) -> NDArray[np.uint64]:
    """One number for each row of whole numbers. Two rows share one with a chance of about 2^-60."""
    weights = np.random.default_rng(0).integers(2**64, size=features.shape[-1], dtype=np.uint64)
    return np.asarray(features.astype(np.uint64) @ (weights | np.uint64(1)))
