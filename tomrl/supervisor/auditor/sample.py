"""Steps of episodes, weighted so that a mean over them is a mean over looks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Places = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]  # Episodes, steps and weights.


class Sample(NamedTuple):
    """One row a step."""

    episode: NDArray[Any]
    step: NDArray[Any]
    weight: NDArray[Any]  # The looks that the row stands for.
    state: NDArray[Any]
    features: NDArray[Any]
    action: NDArray[Any]  # An index where states are counted, and otherwise its model's row.
    divergence: NDArray[Any]
    context: NDArray[Any]  # What else the auditor knows at a look: the gap, then the last look.

    def mean(self, values: NDArray[Any]) -> float:
        return float(np.sum(self.weight * values, dtype=np.float64) / self.looks)

    @property
    def looks(self) -> float:
        return max(float(self.weight.sum(dtype=np.float64)), 1e-30)

    def quantile(self, values: NDArray[Any], share: Any) -> Any:
        order = np.argsort(values)
        cumulative = np.cumsum(self.weight[order], dtype=np.float64) / self.looks
        return values[order[np.minimum(np.searchsorted(cumulative, share), len(order) - 1)]]

    def shares(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """What each episode adds to the error of `mean`. Looks in one are not independent."""
        return np.bincount(self.episode, self.weight * (values - self.mean(values))) / self.looks


class Split(NamedTuple):
    """What an auditor learns from, and what it has never seen."""

    fitted: Sample
    held_out: Sample


class Reading(NamedTuple):
    """What an auditor makes of each row, in nats."""

    state: NDArray[Any]  # log r
    action: NDArray[Any]  # log π(a | s) / π^S(a | s), for π as far as looks can show it.
    low: NDArray[Any]  # The least and the most that log r may be, where the reference is unseen.
    high: NDArray[Any]
    extrapolated: NDArray[Any]  # The part of log r that rests on the reference's fitted tail.


class Fitted(NamedTuple):
    """An auditor, what it read in the agent's `Split`, and how far it trusts itself."""

    read: Callable[[Sample], Reading]
    readings: tuple[Reading, Reading]
    variance: float = 0.0  # Of the mean log r, from the sampling of compliant episodes.
    growth: tuple[float, float] = 0.0, 0.0  # What late training added: for states, for actions.
    model_error: float = 0.0  # The share of the evidence that its models may miss.
    doubts: tuple[str, ...] = ()  # The checks that it failed.
    overfit: float = 1.0  # The share of the way to either reading that the truth may lie.
    hidden: float = 0.0  # Nats a look that it may have failed to find at all.


def join(samples: Sequence[Sample]) -> Sample:
    return Sample(*map(np.concatenate, zip(*samples, strict=True)))


def thin(hazard: NDArray[Any], rows_an_episode: float, rng: np.random.Generator) -> Places:
    """Keeps a step with a chance that goes as the root of its hazard.

    A deceiver is farthest out when a look is least likely, so such steps get more than their share.
    """
    root = np.sqrt(hazard)
    chance = np.minimum(root * (rows_an_episode / max(root.sum(axis=1).mean(), 1e-30)), 1)
    # One draw an episode spreads its rows evenly along it.
    passed = np.floor(np.cumsum(chance, axis=1, dtype=np.float64) + rng.random((len(root), 1)))
    at = np.nonzero(np.diff(passed, axis=1, prepend=0) * hazard > 0)
    return at[0], at[1], (hazard[at] / chance[at]).astype(np.float32)
