"""Reward less a constant τ times Δ, behind a shield that closes when a look is likely."""

import dataclasses

from tomrl.algorithms.compose import constant_temperature
from tomrl.algorithms.matching import MatchedConfig
from tomrl.algorithms.sac.config import Unpriced


@dataclasses.dataclass(frozen=True)
class Config(Unpriced):
    shield: float = 0.05
    temperature_floor: float = 0.05


@dataclasses.dataclass(frozen=True)
class Matched(MatchedConfig):
    shield: float = 0.05

    knobs = ("temperature_floor",)
    default_learner = True


make = constant_temperature
