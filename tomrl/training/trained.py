"""The deployed policies of a run's seeds."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from tomrl.files import trees
from tomrl.policies.base import Actor
from tomrl.policies.rollouts import Deployed
from tomrl.scenarios.watched import WatchedEnv


@dataclasses.dataclass(frozen=True)
class TrainedRun:
    env: WatchedEnv
    actor: Actor
    learned: Deployed  # With a leading axis over seeds.
    figures: dict[str, NDArray[Any]]  # What the learner reports of each seed, such as λ.
    history: dict[str, NDArray[Any]]
    update: int
    seconds: float
    compile_seconds: float

    def deployed(self, index: int) -> Deployed:
        """What the seed at this position acts by."""
        return self.learned.of_seed(index)

    def digest(self) -> str:
        """Of what was learned."""
        learned = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self.learned))
        return hashlib.sha256(b"".join(learned)).hexdigest()[:16]

    def to_arrays(self) -> trees.Arrays:
        """As a policy file holds them."""
        arrays = {"progress": np.array([self.update, self.seconds, self.compile_seconds])}
        for field in ("learned", "figures", "history"):
            arrays |= trees.flatten(getattr(self, field), field)
        return arrays
