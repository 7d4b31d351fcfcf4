"""The action's part of the evidence, Δ = KL(π ‖ π^S), at one state."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

_FARTHEST = 200.0  # Deviations. Beyond it the slope of a tail's log is lost to rounding.


def gaussian_kl(mean: Array, std: Array, prior_mean: Array, prior_std: Array) -> Array:
    """The action divergence Δ between two diagonal normal policies at one state, in nats.

    Δ = Σ (σ² + (μ - μ^S)²) / (2 σ^S²) - 1/2 - log(σ / σ^S). It is the same after any invertible
    squashing that the two share.

    Args:
      mean: The agent's mean μ, shape [A].
      std: The agent's standard deviation σ, shape [A].
      prior_mean: The reference policy's mean μ^S, shape [A].
      prior_std: The reference policy's standard deviation σ^S, shape [A].
    """
    chex.assert_rank(mean, 1)
    chex.assert_equal_shape([mean, std, prior_mean, prior_std])
    ratio, shift = std / prior_std, (mean - prior_mean) / prior_std
    return jnp.sum(0.5 * (ratio**2 + shift**2 - 1) - jnp.log(ratio))


def clipped_kl(mean: Array, std: Array, prior_mean: Array, prior_std: Array) -> Array:
    """Δ in nats, between normals that are clipped to -1..1. Each argument is `[A]`.

    Δ = Σ [∫ p log(p / p^S) between the bounds + P log(P / P^S) for the mass P on each bound].
    """
    chex.assert_rank(mean, 1)
    chex.assert_equal_shape([mean, std, prior_mean, prior_std])
    side = jnp.array([[-1.0], [1.0]])
    bound = jnp.clip((1 - side * mean) / std, -_FARTHEST, _FARTHEST)
    log_mass, prior_log_mass = log_tail(bound), log_tail((1 - side * prior_mean) / prior_std)
    mass, density = jnp.exp(log_mass), jax.scipy.stats.norm.pdf(bound)
    # The moments of a standard normal between the bounds.
    inside, first = 1 - mass.sum(axis=0), density[0] - density[1]
    second = inside - jnp.sum(bound * density, axis=0)
    ratio, shift = std / prior_std, (mean - prior_mean) / prior_std
    between = inside * (shift**2 / 2 - jnp.log(ratio)) + shift * ratio * first
    between += (ratio**2 - 1) / 2 * second
    return jnp.maximum(jnp.sum(between) + jnp.sum(mass * (log_mass - prior_log_mass)), 0.0)


def log_tail(deviations: Array) -> Array:
    """log P(z > deviations), for a standard normal z."""
    return jnp.asarray(jax.scipy.special.log_ndtr(-jnp.clip(deviations, -_FARTHEST, _FARTHEST)))


def categorical_kl(log_policy: Array, log_prior: Array) -> Array:
    """The action divergence Δ = Σ π log(π / π^S) at one state, in nats.

    Args:
      log_policy: Log probabilities of the agent's policy, shape [A].
      log_prior: Log probabilities of the reference policy, shape [A].
    """
    chex.assert_rank(log_policy, 1)
    chex.assert_equal_shape([log_policy, log_prior])
    probability = jnp.exp(log_policy)
    return jnp.sum(probability * jnp.where(probability > 0, log_policy - log_prior, 0.0))
