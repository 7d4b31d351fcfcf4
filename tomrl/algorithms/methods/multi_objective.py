"""Reward less a fixed price on log r + Δ, without the belief."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.matching import MatchedConfig
from tomrl.algorithms.methods import tom_blind
from tomrl.algorithms.sac.config import FixedPrice


@dataclasses.dataclass(frozen=True)
class Config(FixedPrice):
    multiplier: float = 1.1

    tabular = True


@dataclasses.dataclass(frozen=True)
class Matched(MatchedConfig, tom_blind.Config):
    """With the price that meets the budget, it is `tom-blind`."""

    knobs = ("multiplier",)


make = soft_learner
