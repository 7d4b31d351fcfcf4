"""Tells rows that are merely unsorted from logs that were pasted together."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.table import Table

_OVERLAP = 4  # Rows of each of two parts that lie among the other's. Late rows make fewer.


def refuse_restarts(table: Table, episode: NDArray[np.intp], time: NDArray[Any]) -> None:
    """Refuses a log of sorted parts that cover the same times, as they would be overlaid."""
    rows = np.argsort(episode, kind="stable")
    same = np.diff(episode[rows]) == 0
    moves = np.sign(np.diff(time[rows])) * same
    way = 1 if moves.sum() >= 0 else -1  # The newest may come first.
    starts, count = np.flatnonzero(way * moves < 0) + 1, np.count_nonzero(moves)
    # Shuffled rows go back on half of their moves, with this variance.
    if not 0 < len(starts) < count / 2 - 3 * np.sqrt((count + 2) / 12):
        return
    edges = np.union1d(starts, np.flatnonzero(~same) + 1)
    pairs = itertools.pairwise(np.split(time[rows], edges))
    overlaps = np.array([min(_among(a, b), _among(b, a)) for a, b in pairs])[same[edges - 1]]
    if overlaps.max() >= _OVERLAP or np.median(overlaps) >= _OVERLAP / 2:
        raise InputError(
            f"{table.path} starts over at line {table.lines[rows[starts[overlaps.argmax()]]]}. If "
            "its parts are separate logs, give each its own number in a column headed episode; if "
            "they cover one stretch of time, sort the rows"
        )


def _among(one: NDArray[Any], other: NDArray[Any]) -> int:
    """How many times of `one` lie within the span of `other`, and are no repeats of its own."""
    return int(np.sum((one > other.min()) & (one < other.max()) & ~np.isin(one, other)))
