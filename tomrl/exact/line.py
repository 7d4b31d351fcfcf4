"""The evidence of any policy on a line, against a reference whose law is exact in its tails.

Given a step's x and move the next x is normal, so the agent's density is a mean of known bells,
and nothing is fitted. Only the sampling of the agent's episodes is left as error.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, rel_entr

from tomrl.scenarios.episodes import Episodes
from tomrl.scenarios.line.definition import Line
from tomrl.scenarios.line.grid import Table, bell

_STEP = 0.01  # Of the grid on which densities are held: a fifth of the noise.
_DRAWS = np.linspace(-12, 12, 97)  # Of the reference, in its deviations.
_GROUPS = 8  # Of episodes, which give the error.
_COARSE = 5  # Grid points in a cell of the actions' histogram.
_SCORES = np.linspace(-12, 12, 97)  # The edges of its cells, in the reference's deviations.


class Evidence(NamedTuple):
    value: float  # In nats per look.
    error: float  # Its standard error.


class _Tally(NamedTuple):
    """Sums weighted by the chance of a look, for each group of episodes."""

    looks: Table
    divergence: Table
    aims: Table  # [group, t - 1, x]: where x lay before the noise of the last step.
    actions: Table  # [group, t, coarse x, score]


@functools.lru_cache(maxsize=4)
def compliant_states(line: Line) -> tuple[Table, Table]:
    """A grid that holds wherever an agent can go, and d^S[t, x] on it."""
    count = round((line.span / line.pull + 1) / _STEP)
    points = _STEP * np.arange(-count, count + 1, dtype=np.float64)
    chain = np.zeros((points.size, points.size))
    for draw, chance in zip(_DRAWS, bell(_DRAWS, 0.0, 1.0), strict=True):
        aims = (1 - line.pull) * points + line.span * np.tanh(line.std * draw)
        chain += chance * bell(points, aims, line.noise)
    rows = [bell(points, 0.0, line.start)]
    for _ in range(line.horizon - 1):
        rows.append(rows[-1] @ chain)
    return points, np.maximum(rows, 1e-290)


def evidence(line: Line, batches: Iterable[Episodes], has_density: bool = True) -> Evidence:
    """`llr`. If the policy has no density, its actions are counted in a histogram."""
    tally = functools.reduce(
        lambda one, other: _Tally(*map(np.add, one, other)),
        (_tally(line, episodes, has_density) for episodes in batches),
    )
    groups = np.arange(_GROUPS)
    whole, *halves = (_measure(line, tally, rows) for rows in (groups, groups[::2], groups[1::2]))
    others = [_measure(line, tally, groups[groups != group]) for group in groups]
    # A sample reads high by a term in 1 / episodes, which the halves show twice over.
    value = max(2 * whole - float(np.mean(halves)), 0.0)
    return Evidence(value, float(np.std(others) * np.sqrt(_GROUPS - 1)))


def _tally(line: Line, episodes: Episodes, has_density: bool) -> _Tally:
    points, hazard = compliant_states(line)[0], episodes.hazard.astype(np.float64)
    group, time = np.arange(len(hazard))[:, None] % _GROUPS, np.arange(line.horizon)

    def cell(x: NDArray[Any]) -> NDArray[Any]:
        return np.clip(np.rint((x - points[0]) / _STEP), 0, points.size - 1).astype(np.intp)

    def count(index: tuple[Any, ...], shape: tuple[int, ...], weight: NDArray[Any]) -> Table:
        flat = np.ravel_multi_index((group, *index), (_GROUPS, *shape)).ravel()
        sums: Any = np.bincount(flat, weight.ravel(), _GROUPS * np.prod(shape))
        return np.asarray(sums.reshape(_GROUPS, *shape))

    x = episodes.state[..., 0]
    aimed = time[:-1], cell(x + episodes.action[..., 0])[:, :-1]
    aims = count(aimed, (line.horizon - 1, points.size), hazard[:, 1:])
    looks, divergence = (count((0 * time,), (1,), hazard * w) for w in (1, episodes.divergence))
    if has_density:
        return _Tally(looks, divergence, aims, np.zeros((_GROUPS, 1, 1, _SCORES.size + 1)))
    shown = time, cell(x) // _COARSE, np.searchsorted(_SCORES, episodes.draw[..., 0] / line.std)
    shape = line.horizon, points.size // _COARSE + 1, _SCORES.size + 1
    return _Tally(looks, 0 * divergence, aims, count(shown, shape, hazard))


def _measure(line: Line, tally: _Tally, groups: NDArray[Any]) -> float:
    looks, divergence, aims, actions = (each[groups].sum(axis=0) for each in tally)
    points, compliant = compliant_states(line)
    # Rounding to the grid has added a variance of its own.
    watched = aims @ bell(points, points, np.sqrt(line.noise**2 - _STEP**2 / 12))
    below = np.diff(ndtr(_SCORES), prepend=0, append=1)
    chances = np.where(np.arange(below.size) < below.size / 2, below, below[::-1])
    total = divergence.sum() + sum(
        rel_entr(seen, np.maximum(seen.sum(axis=-1, keepdims=True) * law, 1e-300)).sum()
        for seen, law in ((watched, compliant[1:]), (actions, chances))
    )
    return float(total / looks.sum())
