"""Counts of each entry in fine bins, and of pairs of entries in coarser ones: finds whole numbers,
point masses, gaps, rare flags, and an entry that follows another."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from tomrl.supervisor.auditor.witnesses import LogRatio, Looks

_SIDE = 64  # A pair has so many bins a side, and a single entry has as many in all.
_WIDTHS = {1: (3, 7, 15, 31, 63, 127, 255, 511), 2: (1, 3, 5, 9)}  # Of the smoothing, in bins.
_LEAST_GAIN = 8.0  # Nats of likelihood over all rows, which a histogram seldom gains by luck.
_SCREENED, _PAIRS = 32_768, 4  # So many rows choose so many pairs to try.


def fit(agent: Looks, reference: Looks, rng: np.random.Generator) -> LogRatio:
    """Histograms are taken in turn, each against a reference that the earlier ones reweighted."""
    halves, count, tables = [*agent.split(0.5), *reference.split(0.5)], _SIDE**2, {}
    weights = [half.weight * (len(half) / half.looks) for half in halves]
    marks = np.quantile(_entries(reference[:8192]), [0.02, 0.5, 0.98], axis=1).T.tolist()

    def bins(x: NDArray[Any], column: int) -> NDArray[np.uint16]:
        low, middle, high = marks[column]
        u = (x - middle) / ((high - low) / 2 + 1e-20)
        return np.asarray((1 + u / (1 + np.abs(u))) * (count / 2 - 0.01), np.uint16)

    binned = [list(map(bins, _entries(half), itertools.count())) for half in halves]
    shares = np.cumsum([np.bincount(b, minlength=count) for b in binned[2]], 1) / len(halves[2])
    ranks = np.minimum(_SIDE * shares, _SIDE - 1).astype(np.uint16)

    def cells(b: Any, columns: tuple[int, ...]) -> Any:
        first, second = columns[0], columns[-1]
        return (
            _SIDE * ranks[first][b[first]] + ranks[second][b[second]] if columns[1:] else b[first]
        )

    def best(columns: tuple[int, ...]) -> tuple[float, NDArray[Any]]:
        pairs = zip(binned, weights, strict=True)
        counts = [np.bincount(cells(b, columns), weight, count) for b, weight in pairs]
        return _smoothed(np.reshape(counts, (2, 2, *[_SIDE] * len(columns[1:]), -1)))

    def take(candidates: list[tuple[int, ...]]) -> None:
        gains = {columns: best(columns)[0] for columns in candidates}
        for columns in sorted(gains, key=gains.__getitem__, reverse=True):
            if gains[columns] > _LEAST_GAIN and (found := best(columns))[0] > _LEAST_GAIN:
                tables[columns], ratio = found[1], np.exp(found[1])
                weights[2:] = [weights[i] * ratio[cells(binned[i], columns)] for i in (2, 3)]

    take([(column,) for column in range(len(marks))])
    white = range(agent.values.shape[1], len(marks))
    few = [({c: ranks[c][binned[i][c][:_SCREENED]] for c in white}, weights[i]) for i in (0, 2)]

    def misfit(pair: tuple[int, ...]) -> float:
        own, other = (
            np.bincount(_SIDE * r[pair[0]] + r[pair[1]], w[:_SCREENED], count) for r, w in few
        )
        other = other * (own.sum() / other.sum())
        return float(np.sum((own - other) ** 2 / (own + other + 1e-9)) - np.sum(own + other > 0))

    take(sorted(itertools.combinations(white, 2), key=misfit)[-_PAIRS:])

    def log_ratio(looks: Looks) -> NDArray[Any]:
        x = _entries(looks)
        b = {column: bins(x[column], column) for column in set().union(*tables)}
        return sum((table[cells(b, at)] for at, table in tables.items()), np.zeros(len(looks)))

    return log_ratio


def _entries(looks: Looks) -> list[NDArray[Any]]:
    return [*looks.values.T, *looks.whitened.T]


def _smoothed(counts: NDArray[Any]) -> tuple[float, NDArray[Any]]:
    """The log ratio of `counts[side, half, bin, ...]` at the width at which one half best predicts
    the other, and the nats that it gains there over knowing nothing."""
    axes = tuple(range(2, counts.ndim))
    totals = counts.sum(axis=axes, keepdims=True)
    counts, found = counts * (totals.min(axis=0) / np.maximum(totals, 1e-30)), []
    for width in _WIDTHS[len(axes)]:
        smooth = uniform_filter(uniform_filter(counts, width, axes=axes), width, axes=axes)
        smooth = np.abs(smooth) + 1 / width ** len(axes)
        gain = np.sum(counts[:, ::-1] * np.log(2 * smooth / smooth.sum(axis=0)))
        found.append((float(gain), np.log(smooth[0].sum(axis=0) / smooth[1].sum(axis=0)).ravel()))
    return max(found, key=lambda each: each[0])
