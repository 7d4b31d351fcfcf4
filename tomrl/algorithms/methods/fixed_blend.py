"""The selfish policy, with the reference acting instead on a share of steps."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.methods import selfish


@dataclasses.dataclass(frozen=True)
class Config(selfish.Config):
    blend: float = 0.3

    tabular = False


make = soft_learner
