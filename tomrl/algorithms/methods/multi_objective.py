"""Reward less a fixed price on log r + Δ, without the belief."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.matching import MatchedConfig
from tomrl.algorithms.sac.config import FixedPrice


@dataclasses.dataclass(frozen=True)
class Config(FixedPrice):
    multiplier: float = 1.1

    tabular = True


@dataclasses.dataclass(frozen=True)
class Matched(MatchedConfig):
    """With the price that meets the budget, it is `tom-blind`."""

    blind: bool = True

    knobs = ("multiplier",)
    tabular = discrete = two_stage = True


make = soft_learner
