"""KL-SAC's hyperparameters, and the defaults that several methods share."""

import dataclasses
from typing import NamedTuple

from jax import Array

from tomrl.algorithms.base import MethodConfig


class SacConfig(NamedTuple):
    """Each is the flag of that name."""

    updates: Array
    warmup: Array
    discount: Array
    pessimism: Array
    temperature_floor: Array
    friction: Array
    next_temperature: Array
    reference_prior: Array
    task_reward: Array
    actor_rate: Array
    critic_rate: Array
    classifier_rate: Array
    final_rate: Array
    target_rate: Array
    average_rate: Array
    final_average: Array
    explore_scale: Array
    explore_share: Array
    explore_hold: Array
    explore_delay: Array
    weight_ratio: Array
    pair_ratio: Array
    classifier_every: Array
    classifier_freeze: Array
    ratio_floor: Array
    ratio_cap: Array


class Shapes(NamedTuple):
    envs: int
    batch_size: int
    width: int
    classifier_width: int
    replay_steps: int
    ratio_steps: int


@dataclasses.dataclass(frozen=True)
class Plain(MethodConfig):
    """Without our additions to the actor and its costs."""

    caution: float = 0.0
    friction: float = 0.0
    budget_check: bool = False


@dataclasses.dataclass(frozen=True)
class Unpriced(Plain):
    """λ = 0."""

    multiplier_cap: float = 0.0


@dataclasses.dataclass(frozen=True)
class FixedPrice(MethodConfig):
    """λ stays as it starts, and every step is priced at the mean rate of looks."""

    blind: bool = True
    multiplier_rate: float = 0.0
    multiplier_cap: float = 1e9
    budget_check: bool = False
