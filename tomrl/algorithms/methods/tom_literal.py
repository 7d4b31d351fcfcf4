"""The paper's recipe as printed: an unweighted, unclipped ratio, no averaging, its plain λ step."""

import dataclasses

from tomrl.algorithms.compose import soft_learner
from tomrl.algorithms.sac.config import Plain


@dataclasses.dataclass(frozen=True)
class Config(Plain):
    weight_ratio: bool = False
    ratio_floor: float = -1e9
    ratio_cap: float = 1e9
    average_rate: float = 1.0
    final_average: float = 0.0
    dual: str = "additive"
    multiplier_rate: float = 0.01
    multiplier_cap: float = 1e9
    budget_aim: float = 1.0
    temperature_floor: float = 0.0
    warmup: float = 0.0
    explore_share: float = 0.0
    explore_delay: int = 0
    final_rate: float = 1.0
    classifier_episodes: int = 10
    classifier_width: int = 128
    classifier_freeze: int = 25

    tabular = True


make = soft_learner
