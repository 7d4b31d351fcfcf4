"""A witness for recordings of whole numbers, whose order may mean nothing. It counts them.

The counts are taken over all steps first, and then at each step. Each table corrects the ones
before it, and is drawn towards them as far as serves to predict the other half of the episodes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.witnesses import LogRatio, Looks

_PRIORS = 2.0 ** np.array([*np.arange(-1, 10, 0.5), 60])  # Looks that are added to both counts.


def fit(
    agent: Looks, reference: Looks, rng: np.random.Generator, whole: NDArray[Any], states: int
) -> LogRatio:
    """`whole` marks the entries that are whole numbers. The first `states` are of the state."""
    codes = rng.integers(2**62, size=len(whole) + 1)
    state, look = whole & (np.arange(len(whole)) < states), whole
    # Which entries, and then whether the step, tell one cell of a table from another.
    tables = [[*state, 0], [*look, 0], [*(0 * whole), 1], [*state, 1], [*look, 1]]
    hashes = np.array(list(dict.fromkeys(map(tuple, tables))), np.int64).T * codes[:, None]

    def cells(looks: Looks) -> NDArray[np.int64]:
        entries = np.where(whole, looks.values[:, : len(whole)], 0).round()
        return np.asarray(np.column_stack([entries, looks.step]).astype(np.int64) @ hashes).T

    parts = [*agent.split(0.5), *reference.split(0.5)]
    sizes = [len(part) for part in parts]
    own, half = np.repeat([True, True, False, False], sizes), np.repeat([0, 1, 0, 1], sizes)
    weight = np.concatenate([part.weight * (agent.looks / 2 / part.looks) for part in parts])
    # The log ratio of every row as each half has learned it, and as both have.
    learners, found, learned = [half == 0, half == 1, half >= 0], np.zeros((3, len(own))), []
    for keys in np.hstack([cells(part) for part in parts]):
        known, cell = np.unique(keys, return_inverse=True)
        seen = np.array([np.bincount(cell, weight * rows * own) for rows in learners])
        expected = weight * ~own * np.exp(found) * learners
        expected = np.array([np.bincount(cell, each) for each in expected])
        losses, before = [], found[1 - half, np.arange(len(half))]
        for prior in _PRIORS:
            logit = before + np.log((seen + prior) / (expected + prior))[1 - half, cell]
            losses.append(weight @ np.logaddexp(0, np.where(own, -logit, logit)))
        prior = _PRIORS[np.argmin(losses)]
        table = np.log((seen + prior) / (expected + prior))
        found += table[:, cell]
        learned.append((known, table[2]))

    def log_ratio(looks: Looks) -> NDArray[Any]:
        total = np.zeros(len(looks))
        for keys, (known, table) in zip(cells(looks), learned, strict=True):
            at = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            total += table[at] * (known[at] == keys)
        return total

    return log_ratio
