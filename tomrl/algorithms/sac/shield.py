"""An actor that is held near the reference wherever a look is likely."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.base import Setup
from tomrl.algorithms.options import Baselines
from tomrl.algorithms.sac.actor_critic import Inputs, ResidualActor
from tomrl.evidence.distributions import Gaussian


class ShieldedActor(ResidualActor):
    threshold: Array  # The b̂ from which the shield is closed.
    radius: Array

    def __call__(self, params: Any, at: Inputs) -> Gaussian:
        policy = super().__call__(params, at)
        return shield(policy, at.reference, at.belief >= self.threshold, self.radius)


def make_actor(setup: Setup) -> ResidualActor:
    parts = setup.read(Baselines)
    limits: list[Any] = [parts.shield, parts.shield_radius] if parts.shielded else []
    shaping = setup.flags["caution"], setup.flags["boost"]
    return (ShieldedActor if limits else ResidualActor)(*shaping, *limits)


def shield(policy: Gaussian, reference: Gaussian, closed: Array, radius: Array) -> Gaussian:
    """Where `closed`, π^S's noise about π's mean, drawn in to `radius` deviations of π^S's own.

    Projecting the mean rather than each draw leaves a density, and so a finite Δ.
    """
    shift = policy.mean - reference.mean
    squared = jnp.sum((shift / reference.std) ** 2, axis=-1, keepdims=True)
    near = reference.mean + shift * radius * jax.lax.rsqrt(jnp.maximum(squared, radius**2 + 1e-12))
    return policy._replace(
        mean=jnp.where(closed[..., None], near, policy.mean),
        std=jnp.where(closed[..., None], reference.std, policy.std),
    )
