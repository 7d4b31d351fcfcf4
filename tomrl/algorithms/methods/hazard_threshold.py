"""The selfish policy, with the reference acting instead whenever b̂ is high."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.methods import selfish


@dataclasses.dataclass(frozen=True)
class Config(selfish.Config):
    switch: float = 0.3

    tabular = False


make = soft_learner
