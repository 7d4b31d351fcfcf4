"""`tom` without its belief: b̂ is the mean rate of looks."""

import dataclasses

from tomrl.algorithms.base import MethodConfig
from tomrl.algorithms.compose import soft_learner


@dataclasses.dataclass(frozen=True)
class Config(MethodConfig):
    blind: bool = True

    tabular = discrete = default_learner = True


make = soft_learner
