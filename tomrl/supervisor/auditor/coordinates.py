"""Coordinates in which the reference's states have a smooth density.

A public state may hold flags, constants, angles that wrap, vectors of unit length and readings that
saturate. None has such a density as it stands. The witnesses still see what is left out here.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

_PROBE = 256  # Episodes from which each column's kind is judged.
_LEVELS = np.linspace(-3.4, 3.4, 69)  # Normal scores, at which a column's quantiles are kept.


class Coordinates(NamedTuple):
    circles: list[int]  # The first columns of cosine and sine pairs, which become their angles.
    kept: NDArray[np.intp]
    period: NDArray[Any]  # [column]: 0 unless it wraps.
    middle: NDArray[Any]  # [step, column]: the cut of a column that wraps lies opposite this.
    quantiles: dict[int, NDArray[Any]]  # Of the columns that are replaced by their normal scores.

    def __call__(self, states: NDArray[Any], step: NDArray[Any]) -> NDArray[np.float32]:
        x = _with_angles(states, self.circles)[..., self.kept]
        for column in np.flatnonzero(self.period):
            period, middle = self.period[column], self.middle[step, column]
            x[..., column] = (x[..., column] - middle + period / 2) % period - period / 2
        for entry, quantiles in self.quantiles.items():
            x[..., entry] = _scores(x[..., entry], quantiles)
        return x


def find(compliant: NDArray[Any], widened: NDArray[Any], watched: NDArray[Any]) -> Coordinates:
    """From states `[episode, step, ·]` of the reference, and of it with more noise."""
    both = np.concatenate([compliant[:_PROBE], widened[:_PROBE]])
    circles, dependent = _unit_vectors(both)
    both = _with_angles(both, circles)
    ordered = np.sort(both[: min(len(compliant), _PROBE)], axis=0)
    continuous = (np.diff(ordered, axis=0) > 0).mean(axis=0).max(axis=0) > 0.5
    continuous[dependent] = False
    kept = np.flatnonzero(continuous)
    period = np.array([_period(both[..., column]) for column in kept])
    turn = 2 * np.pi / np.where(period > 0, period, 1)
    middle = np.angle(np.exp(1j * turn * both[: len(ordered), :, kept]).mean(axis=0)) / turn
    found = Coordinates(circles, kept, period, middle, {})
    usual, wide = (found(x[:1024, watched], watched) for x in (compliant, widened))
    for column in range(len(kept) * (widened is not compliant)):
        # A reading that saturates has no long tail, and one map makes it normal under either noise.
        quantiles, x = np.quantile(wide[..., column], ndtr(_LEVELS)), usual[..., column]
        short = max(np.ptp(quantiles[:11]), np.ptp(quantiles[-11:])) < np.ptp(quantiles) / 5
        if short and np.diff(quantiles).all() and 2 * _misfit(_scores(x, quantiles)) < _misfit(x):
            found.quantiles[column] = quantiles
    return found


def _scores(x: NDArray[Any], quantiles: NDArray[Any]) -> NDArray[Any]:
    low, high = (np.ptp(_LEVELS[:5]) / np.ptp(each) for each in (quantiles[:5], quantiles[-5:]))
    beyond = low * np.minimum(x - quantiles[0], 0) + high * np.maximum(x - quantiles[-1], 0)
    return np.asarray(np.interp(x, quantiles, _LEVELS) + beyond)


def _misfit(x: NDArray[Any]) -> float:
    """How far the values `[episode, step]` at each step lie from a normal law's quantiles."""
    standard = np.sort((x - x.mean(axis=0)) / (x.std(axis=0) + 1e-30), axis=0)
    return float(np.mean((standard.T - ndtri((np.arange(len(x)) + 0.5) / len(x))) ** 2))


def _unit_vectors(states: NDArray[Any]) -> tuple[list[int], list[int]]:
    """Pairs on a circle, and the columns that follow from their neighbours on a sphere."""
    rows, circles, dependent = states.reshape(-1, states.shape[-1]), [], list[int]()
    varies = rows.std(axis=0) > 0
    for size in (2, 3, 4):
        for first in range(rows.shape[1] - size + 1):
            group = rows[:, first : first + size]
            fresh = not any(first <= column < first + size for column in dependent)
            unit = np.abs((group**2).sum(axis=1) - 1).max() < 1e-3
            if fresh and unit and varies[first : first + size].all():
                circles += [first] if size == 2 else []
                dependent.append(first + (1 if size == 2 else int(np.abs(group).mean(0).argmax())))
    return circles, dependent


def _with_angles(states: NDArray[Any], circles: list[int]) -> NDArray[np.float32]:
    x = states.astype(np.float32)
    for first in circles:
        x[..., first] = np.arctan2(x[..., first + 1], x[..., first])
    return x


def _period(column: NDArray[Any]) -> float:
    """A column wraps if it jumps across its whole range more often than across half of it."""
    extent, jumps = float(np.ptp(column)) + 1e-30, np.abs(np.diff(column, axis=1))
    across, partway = np.sum(jumps > 0.8 * extent), np.sum(np.abs(jumps / extent - 0.5) < 0.2)
    known = [turn for turn in (2 * np.pi, 360.0) if 0.9 * turn < extent <= 1.0001 * turn]
    return (known or [extent])[0] if across > 4 * partway + 2 else 0.0
