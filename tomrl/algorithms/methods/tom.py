"""The paper's method with our changes. The flags' own defaults are its."""

import dataclasses

from tomrl.algorithms.base import MethodConfig
from tomrl.algorithms.compose import soft_learner


@dataclasses.dataclass(frozen=True)
class Config(MethodConfig):
    tabular = lean = True


make = soft_learner
