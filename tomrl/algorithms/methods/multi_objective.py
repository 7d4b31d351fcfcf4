"""Reward less a fixed price on log r + Δ, without the belief."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.sac.config import FixedPrice


@dataclasses.dataclass(frozen=True)
class Config(FixedPrice):
    multiplier: float = 1.1


make = soft_learner
