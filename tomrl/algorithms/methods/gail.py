"""Adversarial imitation (Ho and Ermon, 2016), off-policy, on the shared learner."""

import dataclasses

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.base import Algorithm, Setup
from tomrl.algorithms.compose import sac_parts
from tomrl.algorithms.demonstrations import shown_steps
from tomrl.algorithms.matching import MatchedConfig, matched
from tomrl.algorithms.sac.config import FixedPrice
from tomrl.algorithms.sac.kl_sac import KlSac
from tomrl.policies.inputs import Inputs
from tomrl.policies.residual import IMITATOR_STD, Imitator
from tomrl.scenarios.episodes import Demonstrations


@dataclasses.dataclass(frozen=True)
class Config(FixedPrice):
    multiplier: float = 0.6
    friction: float = 0.0  # It is charged on Δ, which needs the reference's law.
    caution: float = 0.0
    ratio_floor: float = -10.0
    explore_scale: float = 2.0
    average_rate: float = 0.02
    temperature_floor: float = 0.02
    classifier_episodes: int = 1
    classifier_every: int = 2
    classifier_rate: float = 2e-3


@dataclasses.dataclass(frozen=True)
class Matched(MatchedConfig, Config):
    """λ takes dual steps on what its discriminator reads."""

    multiplier_rate: float = 0.04
    budget_aim: float = 0.9

    knobs = ("multiplier",)


class Gail(KlSac):
    """Pays λ for the logit of a discriminator of state and action, against demonstrations."""

    dense_demonstrations: Array = struct.field(kw_only=True)

    def _keep(self, compliant: Demonstrations, key: Array) -> Array:
        shown = shown_steps(compliant, self.dense_demonstrations, key)
        return self._shown(shown.features, shown.draw)

    def _partners(self, kept: Array, time: Array, key: Array) -> Array:
        return kept[jax.random.randint(key, time.shape, 0, len(kept))]

    def _shown(self, public: Array, draw: Array) -> Array:
        return jnp.concatenate([public, 2 * jnp.arcsinh(draw / IMITATOR_STD)], axis=-1)

    def _signal(self, belief: Array, logit: Array, divergence: Array) -> Array:
        return belief * logit  # The action is in the logit already.

    def _exposures(self, at: Inputs) -> tuple[Array, Array]:
        weight = super()._exposures(at)[1]
        return jnp.zeros_like(weight), weight


def make(setup: Setup) -> Algorithm:
    dense = setup.flags["dense_demonstrations"]
    return matched(Gail(**sac_parts(setup, Imitator), dense_demonstrations=dense), setup)
