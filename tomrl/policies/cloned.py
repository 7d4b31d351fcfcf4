"""The policy of behaviour cloning: a Gaussian over physical actions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.evidence.distributions import Gaussian
from tomrl.networks import apply_mlp
from tomrl.policies.base import Actor
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.watched import Observation

_EDGE = 0.99  # Share of the action's span within which the mean is kept.


class Cloned(Actor):
    """Its `actor` network predicts an action less `centre`, over `scale`."""

    scenario: Scenario

    def policy(self, params: dict[str, Any], observation: Observation) -> Gaussian:
        """The prediction in the reference's coordinates, where the two densities compare."""
        mean, std = predict(params["actor"], observation.features)
        reference: Gaussian = observation.reference
        origin = self.scenario.relative(observation.public, reference.centre)
        share = (params["centre"] + params["scale"] * mean - origin) / reference.span
        draw = reference.unsquash(jnp.clip(share, -_EDGE, _EDGE))
        slope = jax.jvp(reference.squash, (draw,), (jnp.ones_like(draw),))[1]
        spread = params["scale"] * std / (reference.span * slope)
        return reference._replace(mean=draw, std=jnp.minimum(spread, 2.0))


def predict(actor: Any, features: Array) -> tuple[Array, Array]:
    mean, stretch = jnp.split(apply_mlp(actor, features), 2, axis=-1)
    return mean, jnp.exp(4 * jnp.tanh(stretch / 4))
