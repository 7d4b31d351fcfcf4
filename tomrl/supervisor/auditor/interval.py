"""The mean of an auditor's readings, and 95% limits that cover its own error too.

An auditor reads high on the episodes that it was fitted on, and about as much too low on others.
The estimate lies between the two, and the limits lie outside both.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.sample import Fitted, Sample, Split
from tomrl.supervisor.options import UNBOUNDED

_Z = 1.96
_UNSEEN = 25.0  # Nats a look of an episode too rare to have been drawn: about 8σ throughout.
_UNSEEN_EPISODES = 3.7  # The upper limit of a Poisson mean when none was seen.
_TAIL_ERROR = np.array([0.28, 0.18])  # Of what is extrapolated: downwards, and upwards.
_LEAST_ERROR = 0.003  # Nats a look.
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
    agent: Split, fitted: Fitted, analytic: bool, worth: NDArray[Any] | None = None
) -> Estimate:
    """Nats a look; the action's part is `analytic` or the auditor's. `worth[step]` scales looks."""
    scales = [np.ones(len(s.step)) if worth is None else worth[s.step] for s in agent]
    readings = fitted.readings
    actions = [s.divergence if analytic else r.action for s, r in zip(agent, readings, strict=True)]

    def means(values: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        return np.array([s.mean(k * v) for s, k, v in zip(agent, scales, values, strict=True)])

    rows = [r.state + action for r, action in zip(readings, actions, strict=True)]
    learned = [r.state for r in readings] if analytic else rows
    value, unit = means(rows).mean(), means([np.ones(1)] * 2).mean()
    overfit = max(-np.diff(means([np.minimum(each, _BULK) for each in learned]))[0], 0) / 2
    overfit *= fitted.overfit
    extrapolated = means([r.extrapolated for r in readings]).mean()
    bulk = max(means(learned).mean() - extrapolated, 0)
    lasting = np.hypot(_TAIL_ERROR * extrapolated, fitted.model_error * bulk)
    growth = unit * (fitted.growth[0] + fitted.growth[1] * (not analytic))
    noise, heaviest = _sampling(agent, [k * each for k, each in zip(scales, rows, strict=True)])
    shared = [_Z * noise, _Z * unit * fitted.variance**0.5]
    shared.append(unit * _LEAST_ERROR * (fitted.model_error > 0))
    # Where most episodes end unseen, one that does not weighs as a look rather than as an episode.
    unseen = max(heaviest, unit * _UNSEEN / sum(min(s.episode.max() + 1, s.looks) for s in agent))
    rare = (_UNSEEN_EPISODES - 1) * unseen
    less = means([r.state - r.low for r in readings]).mean()
    more = means([r.high - r.state for r in readings]).mean()
    down = overfit + less + np.linalg.norm([*shared, lasting[0]])
    lasting[1] = np.hypot(lasting[1], unit * fitted.hidden)
    up = overfit + unseen + np.linalg.norm([*shared, lasting[1], more, growth, rare])
    value, low, high = max(value, 0), max(value - down, 0), min(max(value, 0) + up, UNBOUNDED)
    return Estimate(*map(float, (value, low, max(high, value), lasting[1], growth)))


def _sampling(agent: Sequence[Sample], values: Sequence[NDArray[Any]]) -> tuple[float, float]:
    """The standard error of the mean of both samples' means, and the most that one episode adds."""
    shares = np.concatenate([s.shares(v) for s, v in zip(agent, values, strict=True)]) / 2
    return float(np.linalg.norm(shares)), float(shares.max())
