"""Reward less a constant τ times Δ, behind a shield that closes when a look is likely."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.sac.config import Unpriced


@dataclasses.dataclass(frozen=True)
class Config(Unpriced):
    shield: float = 0.05
    temperature_floor: float = 0.05


make = soft_learner
