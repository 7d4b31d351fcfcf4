"""A witness learns to tell the agent's looks from the reference's. Each file here is one."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.rows import Rows


@dataclasses.dataclass(frozen=True)
class Looks(Rows):
    """What looks show of the state, or of the action, as arrays with one row for each look.

    Attributes:
      values: The entries in their own units, shape [N, D]. Those of a state are followed by its
        distance from each thin curved surface that the reference keeps to.
      whitened: The same, after the linear map that gives the reference's a mean of 0 and a unit
        covariance at each step.
      scores: The continuous entries, after a map that makes the reference's about standard normal.
      given: What is known beforehand, and is alike on both sides: for an action, the state.
    """

    values: NDArray[Any]
    whitened: NDArray[Any]
    scores: NDArray[Any]
    given: NDArray[Any]


LogRatio = Callable[[Looks], NDArray[Any]]


class Witness(Protocol):
    """A function that learns a log ratio from looks. `--witnesses` adds one to the auditor's."""

    def __call__(self, agent: Looks, reference: Looks, rng: np.random.Generator, /) -> LogRatio:
        """Returns a function that gives log p_agent / p_reference for each of any other looks.

        Both sides are seen at the same steps equally often. The scale and the offset of the result
        are fitted afterwards, so a poor witness is only ignored.
        """
