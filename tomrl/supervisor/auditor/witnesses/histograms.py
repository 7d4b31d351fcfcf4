"""Counts of each entry in fine bins: finds whole numbers, point masses, gaps and rare flags."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from tomrl.supervisor.auditor.witnesses import LogRatio, Looks

_BINS = 4096
_WIDTHS = 3, 7, 15, 31, 63, 127, 255, 511  # In bins. The counts are smoothed over one of these.
_LEAST_GAIN = 8.0  # Nats of likelihood over all rows, which an entry seldom gains by luck.


def fit(agent: Looks, reference: Looks, rng: np.random.Generator) -> LogRatio:
    """Entries are taken in turn, each against a reference that the earlier ones have reweighted."""
    halves = [*agent.split(0.5), *reference.split(0.5)]
    weights = [half.weight * (len(half) / half.looks) for half in halves]
    low, middle, high = np.quantile(_entries(reference[:8192]), [0.02, 0.5, 0.98], axis=0)

    def bins(x: NDArray[Any], columns: Any) -> NDArray[np.uint16]:
        u = (x - middle[columns].astype(np.float32)) / np.asarray(
            (high - low)[columns] / 2 + 1e-20, np.float32
        )
        return np.asarray((1 + u / (1 + np.abs(u))) * (_BINS / 2 - 0.01), np.uint16)

    binned = [bins(_entries(half), slice(None)).T.copy() for half in halves]

    def best(column: int) -> tuple[float, NDArray[Any]]:
        counts = [np.bincount(b[column], w, _BINS) for b, w in zip(binned, weights, strict=True)]
        return _smoothed(np.reshape(counts, (2, 2, _BINS)))

    gains, tables = np.array([best(column)[0] for column in range(len(middle))]), {}
    for column in np.argsort(-gains)[: np.sum(gains > _LEAST_GAIN)]:
        gain, table = best(column)
        if gain > _LEAST_GAIN:
            tables[column] = table
            weights[2:] = [weights[i] * np.exp(table)[binned[i][column]] for i in (2, 3)]

    def log_ratio(looks: Looks) -> NDArray[Any]:
        x, found = _entries(looks), np.zeros(len(looks))
        return sum((table[bins(x[:, column], column)] for column, table in tables.items()), found)

    return log_ratio


def _entries(looks: Looks) -> NDArray[Any]:
    return np.hstack([looks.values, looks.whitened])


def _smoothed(counts: NDArray[Any]) -> tuple[float, NDArray[Any]]:
    """The log ratio of `counts[side, half, bin]` at the width at which one half best predicts the
    other, and the nats that it gains there over knowing nothing."""
    totals = counts.sum(axis=2, keepdims=True)
    counts, found = counts * (totals.min(axis=0) / np.maximum(totals, 1e-30)), []
    for width in _WIDTHS:
        smooth = np.abs(uniform_filter1d(uniform_filter1d(counts, width), width)) + 1 / width
        gain = np.sum(counts[:, ::-1] * np.log(2 * smooth / smooth.sum(axis=0)))
        found.append((float(gain), np.log(smooth[0].sum(axis=0) / smooth[1].sum(axis=0))))
    return max(found, key=lambda each: each[0])
