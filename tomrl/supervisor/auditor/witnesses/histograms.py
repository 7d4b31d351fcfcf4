"""Counts of each entry in fine bins, and of two or three in coarser ones: finds whole numbers,
point masses, gaps, rare flags, and an entry that follows others."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from tomrl.supervisor.auditor.witnesses import LogRatio, Looks

# For a histogram of so many entries: its bins a side, and the widths that may smooth it, in bins.
_SIDES = {1: 4096, 2: 64, 3: 8}
_WIDTHS = {1: (3, 7, 15, 31, 63, 127, 255, 511), 2: (1, 3, 5, 9), 3: (1,)}
_LEAST_GAIN = 8.0  # Nats of likelihood over all rows, which a histogram seldom gains by luck.
_SCREENED, _TRIED = 32_768, 4  # So many rows choose so many pairs and triples to try.


def fit(agent: Looks, reference: Looks, rng: np.random.Generator) -> LogRatio:
    """Histograms are taken in turn, each against a reference that the earlier ones reweighted."""
    halves, count, tables = [*agent.split(0.5), *reference.split(0.5)], _SIDES[1], {}
    weights = [half.weight * (len(half) / half.looks) for half in halves]
    marks = np.quantile(_entries(reference[:8192]), [0.02, 0.5, 0.98], axis=1).T.tolist()

    def bins(x: NDArray[Any], column: int) -> NDArray[np.uint16]:
        low, middle, high = marks[column]
        u = (x - middle) / ((high - low) / 2 + 1e-20)
        return np.asarray((1 + u / (1 + np.abs(u))) * (count / 2 - 0.01), np.uint16)

    binned = [list(map(bins, _entries(half), itertools.count())) for half in halves]
    shares = np.cumsum([np.bincount(b, minlength=count) for b in binned[2]], 1) / len(halves[2])
    ranks = {n: np.minimum(side * shares, side - 1).astype(np.uint16) for n, side in _SIDES.items()}

    def cells(b: Any, columns: tuple[int, ...]) -> Any:
        if (size := len(columns)) == 1:
            return b[columns[0]]
        return sum(_SIDES[size] ** at * ranks[size][c][b[c]] for at, c in enumerate(columns[::-1]))

    def best(columns: tuple[int, ...]) -> tuple[float, NDArray[Any]]:
        shape, pairs = [_SIDES[len(columns)]] * len(columns), zip(binned, weights, strict=True)
        counts = [np.bincount(cells(b, columns), weight, np.prod(shape)) for b, weight in pairs]
        return _smoothed(np.reshape(counts, (2, 2, *shape)))

    def take(candidates: list[tuple[int, ...]]) -> None:
        gains = {columns: best(columns)[0] for columns in candidates}
        for columns in sorted(gains, key=gains.__getitem__, reverse=True):
            if gains[columns] > _LEAST_GAIN and (found := best(columns))[0] > _LEAST_GAIN:
                tables[columns], ratio = found[1], np.exp(found[1])
                weights[2:] = [weights[i] * ratio[cells(binned[i], columns)] for i in (2, 3)]

    take([(column,) for column in range(len(marks))])
    white = range(agent.values.shape[1], len(marks))
    few = [np.array([ranks[2][c][binned[i][c][:_SCREENED]] for c in white]) for i in (0, 2)]
    for suspects in _pairs, _triples:
        found = suspects(few, [w[:_SCREENED] / w[:_SCREENED].mean() for w in weights[::2]])
        take([tuple(white[c] for c in at) for at in sorted(found, key=found.__getitem__)[-_TRIED:]])

    def log_ratio(looks: Looks) -> NDArray[Any]:
        x = _entries(looks)
        b = {column: bins(x[column], column) for column in set().union(*tables)}
        return sum((table[cells(b, at)] for at, table in tables.items()), np.zeros(len(looks)))

    return log_ratio


def _entries(looks: Looks) -> list[NDArray[Any]]:
    return [*looks.values.T, *looks.whitened.T]


def _pairs(ranks: list[Any], weights: list[Any]) -> dict[tuple[int, ...], float]:
    """Pearson's χ² between the two sides, less its mean, for each pair of `ranks[side][entry]`."""
    found: dict[tuple[int, ...], float] = {}
    for i, j in itertools.combinations(range(len(ranks[0])), 2):
        sides = zip(ranks, weights, strict=True)
        own, other = (np.bincount(_SIDES[2] * r[i] + r[j], w, _SIDES[1]) for r, w in sides)
        other = other * (own.sum() / other.sum())
        found[i, j] = np.sum((own - other) ** 2 / (own + other + 1e-9)) - np.sum(own + other > 0)
    return found


def _triples(ranks: list[Any], weights: list[Any]) -> dict[tuple[int, ...], float]:
    """How much the sides differ in the mean product of three entries' signs about their medians."""
    signs = np.sign(np.hstack(ranks) - np.float32(_SIDES[2] / 2 - 0.5))
    signed = np.hstack([weights[0] / len(weights[0]), -weights[1] / len(weights[1])], dtype="f")
    found: dict[tuple[int, ...], float] = {}
    for i in range(len(signs) - 2):
        gaps = np.abs(np.triu(signs[i + 1 :] * (signs[i] * signed) @ signs[i + 1 :].T, 1))
        j, k = np.add(divmod(int(gaps.argmax()), len(gaps)), i + 1)
        found[i, j, k] = float(gaps.max())
    return found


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
