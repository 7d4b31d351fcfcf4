"""Coordinates in which the reference's states have a density.

A public state may hold flags, constants, angles that wrap and vectors of unit length. None of these
has a smooth density as it stands. What is left out here is still seen by the classifier.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_PROBE = 256  # Episodes from which each column's kind is judged.


class Coordinates(NamedTuple):
    circles: list[int]  # The first columns of cosine and sine pairs, which become their angles.
    kept: NDArray[np.intp]
    period: NDArray[Any]  # [column]: 0 unless it wraps.
    middle: NDArray[Any]  # [step, column]: the cut of a column that wraps lies opposite this.

    def __call__(self, states: NDArray[Any], step: NDArray[Any]) -> NDArray[np.float32]:
        x = _with_angles(states, self.circles)[..., self.kept]
        for column in np.flatnonzero(self.period):
            period, middle = self.period[column], self.middle[step, column]
            x[..., column] = (x[..., column] - middle + period / 2) % period - period / 2
        return x


def find(compliant: NDArray[Any], widened: NDArray[Any]) -> Coordinates:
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
    return Coordinates(circles, kept, period, middle)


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
