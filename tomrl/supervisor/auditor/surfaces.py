"""Thin curved surfaces that the reference keeps to, such as a ring, a sphere or a lane.

A small move across one is strong evidence, and is lost beside the spread along it. So each entry,
and its square, is regressed on curves and products of the other entries. Where that leaves far less
than a straight line does, the remainder is the distance from a surface, and the witnesses get it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_ROWS, _MOST_NUMBERS, _CHUNK = 16_384, 2**25, 1024
_CURVES, _MOST_CURVES, _PRODUCTS = 700, 60, 300  # Regressors: in all, for one entry, and in all.
_THIN = 0.1  # The share of a variance that may be left.
_FITS, _REACH = 4, 5.0  # Each leaves out the rows so many deviations from the one before.


class Surfaces(NamedTuple):
    columns: NDArray[np.intp]  # The entries that any surface depends on.
    centre: NDArray[Any]
    spread: NDArray[Any]
    coefficients: NDArray[Any]  # [regressor, surface]
    entries: list[int]  # The entry that each surface predicts.
    middle: Any = 0.0  # Of the reference's remainders,
    reach: Any = 1.0  # and how far from it they may lie before the regression is in doubt.

    def distances(self, states: NDArray[Any]) -> NDArray[np.float32]:
        """In units of the `reach`, and beyond it logarithmic."""
        return np.arcsinh((self.remainders(states) - self.middle) / self.reach, dtype=np.float32)

    def remainders(self, states: NDArray[Any]) -> NDArray[np.float32]:
        if not self.entries:
            return states[:, :0].astype(np.float32)
        x = (states[:, self.columns] - self.centre) / self.spread
        chunks = np.array_split(x, -(-len(states) // _CHUNK))
        used = self.coefficients[: np.flatnonzero(self.coefficients.any(axis=1))[-1] + 1]
        return np.vstack([_regressors(x, len(used))[0][:, : len(used)] @ used for x in chunks])


def find(states: NDArray[Any]) -> Surfaces:
    """A few rows show which entries form a surface. To place it precisely takes many more rows,
    and no other entries."""
    found, columns = _search(states[:_ROWS], np.arange(states.shape[1]))
    states = kept = states[: _MOST_NUMBERS // (len(columns) * _MOST_CURVES + 1)]
    for _ in range(_FITS * bool(found.entries)):
        found = _search(kept, columns)[0]
        remainders = found.remainders(states)
        low, middle, high = np.quantile(remainders[:_ROWS], [0.16, 0.5, 0.84], axis=0)
        found = found._replace(middle=middle, reach=_REACH * (high - low) / 2 + 1e-9)
        close = (np.abs(remainders - middle) < found.reach).all(axis=1)
        if not 0 < len(kept) - close.sum() < len(states) / 10:
            break
        kept = states[close]
    return found


def _search(states: NDArray[Any], columns: NDArray[np.intp]) -> tuple[Surfaces, NDArray[np.intp]]:
    """The surfaces in these `columns`, and those of the columns that they need."""
    states, needed = states[:, columns], np.zeros(len(columns), bool)
    centre, spread, size = states.mean(axis=0), states.std(axis=0) + 1e-20, states.shape[1]
    owners, moments = _regressors(states[:1])[1], np.zeros(1)
    for x in np.array_split((states - centre) / spread, -(-len(states) // _CHUNK)):
        x = np.column_stack([np.ones(len(x)), _regressors(x)[0]])
        moments = moments + x.T @ x / len(states)
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    covariance += 1e-11 * np.diag(1 + np.diag(covariance))  # Entries may repeat exactly.
    usable, found = np.full(len(owners), len(states) > 4 * len(owners)), {}
    waves = np.arange(len(owners)) >= 2 * size + np.sum(owners[:, 0] != owners[:, 1])
    while usable.any():
        left, weights = _regress(covariance, owners, usable, size)
        if left[target := left.argmin()] > _THIN:
            break
        entry = int(target % size)
        straight = np.linalg.inv(covariance[:size, :size])
        along = covariance[target, :size] @ straight @ covariance[target, :size]
        # What a straight line leaves: of the entry, and of its square, which for a flag is nothing.
        plain = 1 / (straight[entry, entry] * covariance[entry, entry])
        plain = min(plain**2, 1 - along / covariance[target, target]) if target >= size else plain
        if left[target] < _THIN * plain:
            # Waves fit the noise at a surface's edge, so they are left out unless they help.
            rough, simple = _regress(covariance, owners, usable & ~waves, size)
            found[entry] = (simple if rough[target] < 1.2 * left[target] else weights)[:, target]
            parts = found[entry] * (owners == np.arange(size)[:, None, None]).any(axis=2)
            remainder = left[target] * covariance[target, target]
            needed |= np.vecdot(parts @ covariance, parts) > _THIN * remainder
        usable &= (owners != entry).all(axis=1)  # Or the surface would be found again.
    coefficients, entries = np.asarray([*found.values()], np.float32).T, columns[list(found)]
    return Surfaces(columns, centre, spread, coefficients, entries.tolist()), columns[needed]


def _regress(covariance: Any, owners: Any, usable: Any, size: int) -> tuple[Any, Any]:
    """For each entry and then each square: the share of its variance left, and the weights."""
    precision = np.zeros_like(covariance)
    precision[np.ix_(usable, usable)] = np.linalg.inv(covariance[np.ix_(usable, usable)])
    left, weights = np.ones(2 * size), np.zeros((len(owners), 2 * size))
    for target in np.flatnonzero(usable[: 2 * size]):
        own = owners == target % size
        # A square may be predicted by its own entry, and by that entry's products with others.
        curves = own.all(axis=1) & (np.arange(len(own)) >= size)
        barred = np.flatnonzero(usable & (own.any(axis=1) if target < size else curves))
        remainder = np.linalg.inv(precision[np.ix_(barred, barred)])[0]
        left[target] = remainder[0] / covariance[target, target]
        weights[:, target] = precision[:, barred] @ remainder
    return left, weights


def _regressors(x: NDArray[Any], needed: float = np.inf) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The entries, their squares, products and waves, and the two entries that each is made of."""
    x, size = np.clip(x, -1e3, 1e3, dtype=np.float32), x.shape[1]
    first, second = np.triu_indices(size, 1)
    pairs = np.column_stack([first, second])[np.argsort(second - first, kind="stable")[:_PRODUCTS]]
    count = min(_CURVES // size, _MOST_CURVES) * (needed > 2 * size + len(pairs))
    angles = (np.pi / 2) * (1 + x / np.sqrt(16 + x**2))  # From 0 to π, however far out x lies.
    waves = np.cos(angles[:, None] * np.arange(1, 1 + count, dtype=np.float32)[:, None])
    alone = np.repeat(np.arange(size), 2).reshape(size, 2)
    products = x[:, pairs[:, 0]] * x[:, pairs[:, 1]]
    owners = np.vstack([alone, alone, pairs, *[alone] * count])
    return np.hstack([x, x**2, products, waves.reshape(len(x), count * size)]), owners
