"""The training loop of the auditor's networks, and how their programs are called.

The networks are so small that compiling this loop would take longer than running it in NumPy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl import threads

_ROUNDS = 6  # How often training is checked.
_LONGEST = 5.0  # Gradient.
_CHUNK = 4096


def descend(
    gradient: Callable[[NDArray[Any]], NDArray[Any]],
    start: NDArray[Any],
    steps: int,
    learning_rate: float,
    check: Callable[[NDArray[Any]], float],
    least_gain: float | None = None,
) -> tuple[NDArray[Any], float]:
    """By Adam, the averaged parameters that `check` finds least, and what the later steps took off.

    `gradient` draws a fresh batch at each call. With a `least_gain`, the `start` is returned at
    once if the first round of steps has not taken so much off.
    """
    length, params, average, best = -(-steps // _ROUNDS), start.copy(), start.copy(), start
    mean, square = np.zeros((2, *start.shape), np.float32)
    least = halfway = check(start) - (least_gain or 0)
    for step in range(1, steps + 1):
        threads.stop_if_abandoned()
        slope = gradient(params)
        if np.isfinite(norm := float(np.linalg.norm(slope))):
            slope = slope * (_LONGEST / max(norm, _LONGEST)) + 1e-15  # Subnormal numbers are slow.
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope * slope - square)
            rate = learning_rate * min(step / 30, 1) * (0.51 + 0.49 * np.cos(np.pi * step / steps))
            unbiased = (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
            params -= float(rate * unbiased) * mean / (np.sqrt(square) + 1e-8)
        average += min(max(8 / step, 4 / length), 1) * (params - average)
        if step % length == 0 or step == steps:
            if (latest := check(average)) < least:
                best, least = average.copy(), latest
            halfway = least if step <= _ROUNDS // 2 * length else halfway
            if best is start and least_gain:
                break
    return best, halfway - least


def in_chunks(function: Callable[..., Any], *columns: Any) -> NDArray[Any]:
    """A compiled `function` of one or more rows of these `columns`, always at one shape."""
    count, parts = len(columns[0]), []
    for first in range(0, count, _CHUNK):
        last = first + _CHUNK
        rows = slice(first, last) if last <= count else np.arange(first, last) % count
        parts.append(np.asarray(function(*(column[rows] for column in columns))))
    return np.concatenate(parts)[:count]
