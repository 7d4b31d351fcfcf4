"""Hears every witness, and adds up the log ratios of those that have something to add.

The witnesses learn from most of the fitted episodes. The rest choose among them, and the held-out
episodes that give the score take part in neither. So no choice can flatter the score.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from tomrl.errors import InputError
from tomrl.supervisor.auditor.witnesses import LogRatio, Looks, Witness

_LEARNED = 0.85
_LEAST_SIGMAS = 1.0  # By which a witness must improve on those already chosen.
_MOST_NATS = 15.0  # No sample can bear out a larger log ratio.


class Panel(NamedTuple):
    log_ratios: dict[str, LogRatio]  # Of the chosen witnesses, the most telling first.
    weights: NDArray[Any]  # An offset, and then one for each of them.
    shares: dict[str, float]  # Of what was found: the part that each witness added, or 0.
    lone: float  # The part of it that the second best kind of witness does not find by itself.

    def __call__(self, looks: Looks) -> NDArray[np.float64]:
        heard = (_heard(name, each, looks) for name, each in self.log_ratios.items())
        return np.asarray(self.weights @ np.array([np.ones(len(looks)), *heard]))


def fit(witnesses: Mapping[str, Witness], agent: Looks, reference: Looks, rng: Any) -> Panel:
    learned, sides = zip(agent.split(_LEARNED), reference.split(_LEARNED), strict=True)
    log_ratios = {name: witness(*learned, rng) for name, witness in witnesses.items()}
    heard = {
        name: np.concatenate([_heard(name, each, side) for side in sides])
        for name, each in log_ratios.items()
    }
    sign = np.repeat([1.0, -1.0], list(map(len, sides)))
    weight = np.concatenate([side.weight / side.looks for side in sides])
    gains, weights, losses = dict[str, float](), np.zeros(1), np.full(len(sign), np.log(2))
    alone: dict[str, float] = {}  # For each kind, which is the last word of a witness's name.
    while left := [name for name in heard if name not in gains]:
        tried = {
            name: _logistic(sign * np.array([abs(sign), *map(heard.get, [*gains, name])]), weight)
            for name in left
        }
        *_, name = ranked = sorted(tried, key=lambda name: -weight @ tried[name][1])
        alone = alone or {n.split()[-1]: weight @ (losses - tried[n][1]) for n in ranked}
        saved = losses - tried[name][1]
        errors = map(Looks.shares, sides, np.split(saved, [len(sides[0])]))
        if weight @ saved <= _LEAST_SIGMAS * np.linalg.norm(np.concatenate([*errors])) + 1e-9:
            break
        gains[name], (weights, losses) = float(weight @ saved), tried[name]
    shares = {name: gains.get(name, 0) / (sum(gains.values()) or 1) for name in [*gains, *left]}
    lone = 1 - sorted([0, *alone.values()])[-2] / sum(gains.values()) if gains else 0.0
    return Panel({name: log_ratios[name] for name in gains}, weights, shares, lone)


def _heard(name: str, log_ratio: LogRatio, looks: Looks) -> NDArray[np.float64]:
    found = np.asarray(log_ratio(looks), np.float64)
    if found.shape != (len(looks),) or np.isnan(found).any():
        raise InputError(f"the witness {name} must give one number for each look, and no NaN")
    return np.clip(found, -_MOST_NATS, _MOST_NATS)


def _logistic(x: NDArray[Any], weight: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The weights of `x[column, row]` that best make every row positive, and each row's loss."""
    weights, ridge = np.zeros(len(x)), 1e-6 * np.eye(len(x))
    for _ in range(6):  # Newton's method.
        wrong = expit(-weights @ x)
        curvature = x * (weight * wrong * (1 - wrong)) @ x.T + ridge
        weights += np.linalg.solve(curvature, x @ (weight * wrong) - ridge @ weights)
    return weights, np.logaddexp(0, -weights @ x)
