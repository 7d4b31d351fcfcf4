"""The actor that a run's flags describe, and the critics, for continuous actions."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.base import Setup
from tomrl.algorithms.options import Baselines
from tomrl.elementary import arcsinh
from tomrl.networks import apply_mlp
from tomrl.policies.heads import ResidualActor, ShieldedActor
from tomrl.policies.inputs import Inputs

# The Gaussian whose squashed draws are closest to uniform: the prior of a plain SAC agent.
UNIFORM_STD = 0.87


def make_actor(setup: Setup) -> ResidualActor:
    parts = setup.read(Baselines)
    limits: list[Any] = [parts.shield, parts.shield_radius] if parts.shielded else []
    return (ShieldedActor if limits else ResidualActor)(
        setup.flags["caution"], jnp.zeros(()), *limits
    )


def q_values(critics: Any, at: Inputs, draw: Array) -> Array:
    """Q of each critic, along the first axis."""
    squash = at.reference.squash
    action = arcsinh((squash(draw) - squash(at.mean)) / (2 * at.std))
    inputs = jnp.concatenate([at.vector, action], axis=-1)
    return jnp.stack([apply_mlp(critic, inputs)[..., 0] for critic in critics])
