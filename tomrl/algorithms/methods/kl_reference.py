"""Reward less a constant τ times Δ, without the belief or log r."""

import dataclasses

from tomrl.algorithms.compose import constant_temperature
from tomrl.algorithms.matching import MatchedConfig
from tomrl.algorithms.methods import tom_blind
from tomrl.algorithms.sac.config import Unpriced


@dataclasses.dataclass(frozen=True)
class Config(Unpriced):
    blind: bool = True
    temperature_floor: float = 0.1

    tabular = True


@dataclasses.dataclass(frozen=True)
class Matched(MatchedConfig, tom_blind.Config):
    knobs = ("temperature_floor",)


make = constant_temperature
