"""Adversarial imitation (Ho and Ermon, 2016), off-policy, on the shared learner."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.agents.actor_critic import Situation
from tomrl.agents.base import Demonstrations, Observation
from tomrl.agents.demonstrations import shown_steps
from tomrl.agents.kl_sac import KlSac

_STD = 0.2  # Of its draws at the start.


class Gail(KlSac):
    """Pays λ for the logit of a discriminator of state and action, against demonstrations.

    It shares the reference's low-level controller, but is not told the law of its draws.
    """

    def log_ratio(self, deployed: dict[str, Any], observation: Observation) -> Array:
        return jnp.zeros(())  # Its discriminator gives no ratio of states alone.

    def _view(self, observation: Observation) -> Observation:
        zero = jnp.zeros_like(observation.reference.mean)
        unknown = observation.reference._replace(mean=zero, std=zero + _STD)
        return super()._view(observation)._replace(reference=unknown)

    def _keep(self, compliant: Demonstrations, key: Array) -> Array:
        shown = shown_steps(compliant, self.knobs["dense_demonstrations"], key)
        return self._shown(shown.features, shown.draw)

    def _partners(self, kept: Array, time: Array, key: Array) -> Array:
        return kept[jax.random.randint(key, time.shape, 0, len(kept))]

    def _shown(self, public: Array, draw: Array) -> Array:
        return jnp.concatenate([public, 2 * jnp.arcsinh(draw / _STD)], axis=-1)

    def _prices(self, at: Situation, multiplier: Array) -> tuple[Array, Array]:
        price = super()._prices(at, multiplier)[1]
        return jnp.zeros_like(price), price
