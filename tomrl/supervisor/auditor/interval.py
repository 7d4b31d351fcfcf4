"""The mean of an auditor's readings, and 95% limits that cover its own error too.

An auditor reads high on the episodes that it was fitted on, and about as much too low on others.
The estimate lies between the two, and the limits lie outside both.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.sample import Part, Split
from tomrl.supervisor.options import UNBOUNDED

_Z = 1.96
_UNSEEN = 25.0  # Nats per look of an episode too rare to have been drawn: about 8σ throughout.
_UNSEEN_EPISODES = 3.7  # The upper limit of a Poisson mean when none was seen.
_TAIL_ERROR = 0.25  # Of what is extrapolated.
_LEAST_ERROR = 0.003  # Nats per look.
_BULK = 3.0  # Nats. Fitted and held-out looks are compared up to this, as rare ones are all noise.


class Estimate(NamedTuple):
    value: float
    low: float
    high: float
    lasting: float  # The part of the upper margin that more episodes would not remove.
    growth: float  # What the second half of training added.

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        return cls(value, value, value, 0.0, 0.0)


def estimate(
    agent: Split, parts: Sequence[Part], analytic: bool, worth: NDArray[Any] | None = None
) -> Estimate:
    """Nats per look in these `parts`, plus Δ if that is `analytic`. `worth[step]` scales looks."""
    scales = [np.ones(len(rows)) if worth is None else worth[rows.step] for rows in agent]
    # Each is a sum over the parts, for the fitted rows and for the held-out ones.
    learned, lows, highs, tails = (
        [np.sum([p.readings[half][field] for p in parts], 0) for half in (0, 1)]
        for field in range(4)
    )

    def means(values: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        return np.array([s.mean(k * v) for s, k, v in zip(agent, scales, values, strict=True)])

    rows = [own + analytic * sample.divergence for own, sample in zip(learned, agent, strict=True)]
    value, unit, found = (means(each).mean() for each in (rows, [np.ones(1)] * 2, learned))
    overfit = max(-np.diff(means([np.minimum(each, _BULK) for each in learned]))[0], 0) / 2
    overfit *= parts[0].overfit
    extrapolated, model_error = max(means(tails).mean(), 0), parts[0].model_error
    lasting = np.hypot(_TAIL_ERROR * extrapolated, model_error * max(found - extrapolated, 0))
    growth, variance = unit * sum(p.growth for p in parts), sum(p.variance for p in parts)
    shares = np.concatenate(
        [s.shares(k * v) / 2 for s, k, v in zip(agent, scales, rows, strict=True)]
    )
    shared = [_Z * np.linalg.norm(shares), _Z * unit * variance**0.5]
    shared += [overfit, unit * _LEAST_ERROR * (model_error > 0)]
    # Where most episodes end unseen, one that does not weighs as a look rather than as an episode.
    count = sum(min(sample.episode.max() + 1, sample.looks) for sample in agent)
    unseen = max(shares.max(), unit * _UNSEEN / count)
    less, more = max(found - means(lows).mean(), 0), max(means(highs).mean() - found, 0)
    down = less + np.linalg.norm([*shared, lasting])
    rare = (_UNSEEN_EPISODES - 1) * unseen
    missed = unit * sum(part.missed for part in parts)
    up = unseen + missed + np.linalg.norm([*shared, lasting, more, growth, rare])
    value, low, high = max(value, 0), max(value - down, 0), min(max(value, 0) + up, UNBOUNDED)
    return Estimate(*map(float, (value, low, max(high, value), lasting + missed, growth)))
