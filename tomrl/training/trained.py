"""The deployed policies of a run's seeds."""

import dataclasses
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from tomrl.algorithms.base import Algorithm
from tomrl.policies.rollouts import Deployed
from tomrl.scenarios.watched import WatchedEnv


@dataclasses.dataclass(frozen=True)
class TrainedRun:
    env: WatchedEnv
    algorithm: Algorithm
    learned: Deployed  # With a leading axis over seeds.
    figures: dict[str, NDArray[Any]]  # What the learner reports of each seed, such as λ.
    history: dict[str, NDArray[Any]]
    update: int
    seconds: float
    compile_seconds: float

    def deployed(self, index: int) -> Deployed:
        """What the seed at this position acts by."""
        return Deployed(*jax.device_put(jax.tree.map(lambda x: np.asarray(x)[index], self.learned)))
