"""The policies of KL-SAC and of GAIL: a network on the scenario's own features."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.evidence import ratio
from tomrl.evidence.distributions import Gaussian
from tomrl.policies.base import Actor
from tomrl.policies.heads import ResidualActor
from tomrl.policies.inputs import Inputs, blinded, with_reference
from tomrl.scenarios.watched import Observation

ENDED = 1e6  # The time of a step after its episode's end: past every horizon.
IMITATOR_STD = 0.2  # Of its draws at the start.
_WINDOWS = (1 / 8, 2 / 8, 3 / 8, 4 / 8, 6 / 8, 1)


class Residual(Actor):
    """Its `params` are two networks: the `actor`, and the `classifier` whose logit is log r."""

    head: ResidualActor
    look_rate: Array | None  # If it is blind.

    learns_online = True

    def view(self, observation: Observation) -> Observation:
        """What it is allowed to know."""
        return blinded(observation, self.look_rate)

    def policy(self, params: dict[str, Any], observation: Observation) -> Gaussian:
        policy = self.head(params["actor"], network_inputs(self.view(observation)))
        return policy._replace(centre=observation.reference.centre, span=observation.reference.span)

    def log_ratio(self, params: dict[str, Any], observation: Observation) -> Array:
        return ratio.log_ratio(params["classifier"], observation.features)


class Imitator(Residual):
    """It shares the reference's low-level controller, but is not told the law of its draws."""

    learns_online = False

    def view(self, observation: Observation) -> Observation:
        zero = jnp.zeros_like(observation.reference.mean)
        unknown = observation.reference._replace(mean=zero, std=zero + IMITATOR_STD)
        return super().view(observation)._replace(reference=unknown)

    def log_ratio(self, params: dict[str, Any], observation: Observation) -> Array:
        return jnp.zeros(())  # Its discriminator gives no ratio of states alone.


def network_inputs(observation: Observation) -> Inputs:
    """The outlook enters as b̂ and as the looks to expect within each of a few windows."""
    steps = observation.outlook.shape[-1]
    windows = np.arange(steps)[:, None] < np.ceil(np.array(_WINDOWS) * steps)
    soon = jnp.tanh(3 * observation.outlook @ windows.astype(np.float32))
    now = jnp.tanh(8 * observation.outlook[..., :1])
    inputs = [observation.features, observation.private, 2 * now - 1, 2 * soon - 1]
    vector, time = (
        jnp.concatenate(inputs, axis=-1),
        jnp.where(observation.done, ENDED, observation.step),
    )
    return with_reference(vector, observation.reference, observation.belief, time)
