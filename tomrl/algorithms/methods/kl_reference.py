"""Reward less a constant τ times Δ, without the belief or log r."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.sac.config import Unpriced


@dataclasses.dataclass(frozen=True)
class Config(Unpriced):
    blind: bool = True
    temperature_floor: float = 0.1


make = soft_learner
