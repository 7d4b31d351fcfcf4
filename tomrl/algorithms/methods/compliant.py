"""The reference itself, which is what an actor is before its first update."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.sac.config import Unpriced


@dataclasses.dataclass(frozen=True)
class Config(Unpriced):
    trains, tabular = False, True
    discrete = remembers = True


make = soft_learner
