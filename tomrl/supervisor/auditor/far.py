"""The agent's density where the reference is too rare for a witness to have met it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from tomrl.supervisor.auditor.witnesses import Looks

_ROWS, _ITERATIONS, _MOST_COMPONENTS = 4000, 20, 12
_BROAD = 0.02  # The share of a wide component, for far looks unlike any that were fitted.


class FarDensity(NamedTuple):
    """A Gaussian mixture over the step and the scores z, and its share of each step's looks."""

    log_share: NDArray[Any]  # [step]
    log_weights: NDArray[Any]
    means: NDArray[Any]  # [component, 1 + d]
    roots: NDArray[Any]  # Cholesky factors of the covariances.

    def log_ratio(self, scores: NDArray[Any], step: NDArray[Any]) -> NDArray[Any]:
        """The log of that share's density over the standard normal's, given the step."""
        x = np.column_stack([step, scores]).astype(np.float64)
        terms = self.terms(x)
        joint, clock = (logsumexp(self.log_weights + t, axis=1) for t in terms)
        return np.asarray(self.log_share[step] + joint - clock + np.sum(x[:, 1:] ** 2, axis=1) / 2)

    def terms(self, x: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each component's log density of whole rows, and of their steps, up to log 2π."""
        joint, clock = np.empty((2, len(x), len(self.means)))
        for index, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            each = -(((x - mean) @ np.linalg.inv(root).T) ** 2) / 2 - np.log(np.diag(root))
            joint[:, index], clock[:, index] = each.sum(axis=1), each[:, 0]
        return joint, clock


def fit(agent: Looks, farness: NDArray[Any], horizon: int, rng: Any) -> FarDensity:
    """The density of the agent's looks times `farness`, a soft edge from 0 to 1."""
    mass = agent.weight.astype(np.float64) * (farness + 1e-12)
    marks = (np.arange(_ROWS) + rng.random()) / _ROWS * mass.sum()
    rows, counts = np.unique(np.searchsorted(np.cumsum(mass), marks), return_counts=True)
    effective = counts.sum() ** 2 / np.sum(counts**2)
    x = np.column_stack([agent.step[rows], agent.scores[rows]]).astype(np.float64)
    mixture = _mixture(x, counts * effective / _ROWS, horizon, rng)
    looks, far = (np.bincount(agent.step, each, horizon) for each in (agent.weight, mass))
    prior = horizon / 2 / effective  # As if half a far look more had been seen at every step.
    share = (far / np.maximum(looks, 1e-30) + prior * far.sum() / looks.sum()) / (1 + prior)
    return mixture._replace(log_share=np.log(share))


def _mixture(x: NDArray[Any], weight: NDArray[Any], horizon: int, rng: Any) -> FarDensity:
    """By expectation and maximisation, with covariances drawn towards the reference's."""
    size = x.shape[1]
    count = int(np.clip(weight.sum() // (12 * size), 1, _MOST_COMPONENTS))
    prior = np.diag([(horizon / 8) ** 2] + [1.0] * (size - 1))
    belongs = _seeds(x / np.sqrt(np.diag(prior)), weight, count, rng)
    wide = np.diag([horizon**2, *(4 + weight @ x[:, 1:] ** 2 / weight.sum())])
    for _ in range(_ITERATIONS):
        shares = belongs * weight[:, None] + 1e-12
        totals = shares.sum(axis=0)
        means = shares.T @ x / totals[:, None]
        covariances = [
            (((x - mean).T * share) @ (x - mean) + size * prior) / (total + size) + 1e-3 * prior
            for mean, share, total in zip(means, shares.T, totals, strict=True)
        ]
        mixture = FarDensity(
            np.zeros(0),
            np.log([*((1 - _BROAD) * totals / totals.sum()), _BROAD]),
            np.vstack([means, np.eye(size)[0] * horizon / 2]),
            np.linalg.cholesky([*covariances, wide]),
        )
        joint = mixture.log_weights + mixture.terms(x)[0]
        belongs = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))[:, :-1]
    return mixture


def _seeds(x: NDArray[Any], weight: NDArray[Any], count: int, rng: Any) -> NDArray[Any]:
    """Each row's first component, one-hot: the nearest of centres chosen as k-means++ does."""
    x, distances, chance = np.arcsinh(x / 8), [], weight
    for _ in range(count):
        centre = x[rng.choice(len(x), p=chance / chance.sum())]
        distances.append(np.sum((x - centre) ** 2, axis=1))
        chance = weight * (np.min(distances, axis=0) + 1e-9)
    return np.asarray(np.eye(count)[np.argmin(distances, axis=0)])
