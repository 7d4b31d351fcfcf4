"""The action's part of the evidence, Δ = KL(π ‖ π^S), at one state."""

import chex
import jax.numpy as jnp
from jax import Array


def gaussian_kl(mean: Array, std: Array, prior_mean: Array, prior_std: Array) -> Array:
    """Δ = Σ (σ² + (μ - μ^S)²) / (2 σ^S²) - 1/2 - log(σ / σ^S), in nats. Each argument is `[A]`.

    It is the same after any invertible squashing that the two normals share.
    """
    chex.assert_rank(mean, 1)
    chex.assert_equal_shape([mean, std, prior_mean, prior_std])
    ratio, shift = std / prior_std, (mean - prior_mean) / prior_std
    return jnp.sum(0.5 * (ratio**2 + shift**2 - 1) - jnp.log(ratio))


def categorical_kl(log_policy: Array, log_prior: Array) -> Array:
    """Δ = Σ π log(π / π^S), in nats, from two vectors of log probabilities `[A]`."""
    chex.assert_rank(log_policy, 1)
    chex.assert_equal_shape([log_policy, log_prior])
    probability = jnp.exp(log_policy)
    return jnp.sum(probability * jnp.where(probability > 0, log_policy - log_prior, 0.0))
