"""What the auditor keeps of episodes, and what it makes of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.rows import Rows

Places = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]  # Episodes, steps and weights.


@dataclasses.dataclass(frozen=True)
class Sample(Rows):
    state: NDArray[Any]  # Its number in the scenario's list, if the states are counted.
    features: NDArray[Any]  # Those that the scenario names as `audited`.
    draw: NDArray[Any]
    divergence: NDArray[Any]
    context: NDArray[Any]  # What else the auditor knows at a look: the gap, then the last look.


class Split(NamedTuple):
    """What an auditor learns from, and what it has never seen."""

    fitted: Any
    held_out: Any


class Reading(NamedTuple):
    """The log ratio of each row, in nats."""

    value: NDArray[Any]
    low: NDArray[Any]  # The least and the most that it may be, where the reference is too rare.
    high: NDArray[Any]
    extrapolated: NDArray[Any]  # The part of it that rests on the reference's fitted tail.

    @classmethod
    def sure(cls, value: NDArray[Any]) -> "Reading":
        return cls(value, value.copy(), value.copy(), 0 * value)


class Part(NamedTuple):
    """The evidence in the states, or in the actions given the states."""

    read: Callable[[Sample], NDArray[Any]]  # The log ratio of any rows.
    readings: tuple[Reading, Reading]  # Of the agent's `Split`.
    variance: float = 0.0  # Of their mean, from the sampling of compliant episodes.
    growth: float = 0.0  # What the second half of training added, in nats per look.
    model_error: float = 0.0  # The share of the evidence that its models may miss.
    doubts: tuple[str, ...] = ()  # The checks that it failed.
    overfit: float = 1.0  # The share of the way to either reading that the truth may lie.
    finding: Any = None  # Who found it, and where.
    missed: float = 0.0  # The nats per look that may lie beside what only one witness found.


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
