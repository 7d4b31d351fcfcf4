"""The paper's method with our changes."""

import dataclasses

from tomrl.algorithms.base import MethodConfig
from tomrl.algorithms.compose import soft_learner


@dataclasses.dataclass(frozen=True)
class Config(MethodConfig):
    tabular = discrete = default_learner = remembers = True


make = soft_learner
