"""The evidence of an agent that deceives in a share p of its episodes and complies in the rest.

Where episodes end early, `survival` is k: the chance that a deceiving episode is still running at
this step, over a compliant one's. r is then a ratio between running episodes.
"""

import math

import chex
import jax
import jax.numpy as jnp
from jax import Array

_TRUSTED = 20.0  # Ratios up to about this are common enough under the reference to be averaged.


def among_running(share: Array, survival: Array) -> tuple[Array, Array]:
    """The share of running episodes that deceive, and the agent's survival over the reference's."""
    running = share * survival + (1 - share)
    return jnp.minimum(share * survival / running, 1.0), running


def outliving(survival: Array) -> Array:
    """max(log k, 0): the nats of being seen to run when the reference would have ended.

    An end is never seen, so ending sooner does not speak for the agent.
    """
    return jnp.maximum(jnp.log(survival), 0.0)


def mixed_log_ratio(log_ratio: Array, share: Array) -> Array:
    """log ρ = log(p r + 1 - p), in nats, where r is the ratio of the deceiving episodes alone."""
    return jnp.logaddexp(log_ratio + jnp.log(share), jnp.log1p(-share))


def mixed_evidence(agent: Array, reference: Array, divergence: Array, share: Array) -> Array:
    """Nats whose mean over pairs of looks is p E_π[log ρ + Δ] + (1 - p) E_S[log ρ].

    `agent` and `reference` are log r at a deceiving and at a compliant look of one step. A term
    whose mean is 0 for the true ratio, E_ρ[g] - E_S[g ρ] with g = 1 / (1 + ρ / 20), cancels an
    estimate's error to first order, and stays bounded where the reference is rarely seen.
    """
    chex.assert_equal_shape([agent, reference, divergence])
    own, other = mixed_log_ratio(agent, share), mixed_log_ratio(reference, share)
    own_g, other_g = (jax.nn.sigmoid(math.log(_TRUSTED) - each) for each in (own, other))
    mixed = share * (own + own_g + divergence) + (1 - share) * (other + other_g)
    return mixed - _TRUSTED * jax.nn.sigmoid(other - math.log(_TRUSTED))
