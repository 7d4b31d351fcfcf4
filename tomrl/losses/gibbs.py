"""The Gibbs policy π ∝ π^S exp(Q / τ) and the soft value τ log ∫ π^S exp(Q / τ), at one state."""

import chex
import jax
import jax.numpy as jnp
from jax import Array


def gibbs_policy(q: Array, log_prior: Array, temperature: Array) -> Array:
    """log π, where π ∝ π^S exp(Q / τ). `q[A]` is in reward, the scalar τ > 0 in reward a nat."""
    return jax.nn.log_softmax(_logits(q, log_prior, temperature))


def gibbs_value(q: Array, log_prior: Array, temperature: Array) -> Array:
    """V = τ log Σ π^S exp(Q / τ), in reward, from `q[A]`, `log_prior[A]` and the scalar τ > 0."""
    return jnp.max(q) + temperature * jax.nn.logsumexp(_logits(q, log_prior, temperature))


def gaussian_gibbs(
    slope: Array, curvature: Array, mean: Array, covariance: Array, temperature: Array
) -> tuple[Array, Array, Array]:
    """π's mean and covariance, and the soft value, for Q(u) = slope·u - u·curvature·u / 2.

    π ∝ π^S exp(Q / τ), where π^S is normal with `mean[A]` and `covariance[A, A]`. `slope` is `[A]`,
    `curvature[A, A]` is positive semidefinite, and the scalar τ > 0 is in reward a nat.
    """
    chex.assert_rank([slope, curvature, mean, covariance, temperature], [1, 2, 1, 2, 0])
    shrink = jnp.eye(mean.size) + covariance @ curvature / temperature
    posterior = jnp.linalg.solve(shrink, covariance)
    gradient = slope - curvature @ mean
    shift = posterior @ gradient / temperature
    at_mean = slope @ mean - mean @ curvature @ mean / 2
    value = at_mean + gradient @ shift / 2 - temperature * jnp.linalg.slogdet(shrink)[1] / 2
    return mean + shift, posterior, value


def _logits(q: Array, log_prior: Array, temperature: Array) -> Array:
    chex.assert_rank([q, log_prior, temperature], [1, 1, 0])
    chex.assert_equal_shape([q, log_prior])
    # Without the shift, a small τ would round the prior away among tied actions.
    return log_prior + (q - jnp.max(q)) / temperature
