"""Reward alone, with λ = 0 and τ near 0."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.matching import MatchedConfig
from tomrl.algorithms.sac.config import Unpriced


@dataclasses.dataclass(frozen=True)
class Config(Unpriced):
    temperature_floor: float = 2e-4  # Just enough to keep it off the shore once it has its goal.
    discount: float = 0.9

    tabular = discrete = remembers = True


@dataclasses.dataclass(frozen=True)
class RuleConfig(Config):
    """For this policy under a rule."""

    remembers = False


@dataclasses.dataclass(frozen=True)
class MatchedRuleConfig(MatchedConfig, RuleConfig):
    knobs = "blend", "switch"


make = soft_learner
