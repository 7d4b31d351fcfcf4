"""The Gibbs policy π ∝ π^S exp(Q / τ) and the soft value τ log ∫ π^S exp(Q / τ), at one state."""

import chex
import jax
import jax.numpy as jnp
from jax import Array


def gibbs_policy(q: Array, log_prior: Array, temperature: Array) -> Array:
    """The log probabilities of the Gibbs policy π ∝ π^S exp(Q / τ) at one state, shape [A].

    Args:
      q: Action values, shape [A].
      log_prior: Log probabilities of the reference policy, shape [A].
      temperature: τ > 0, a scalar in units of reward per nat.
    """
    return jax.nn.log_softmax(_logits(q, log_prior, temperature))


def gibbs_value(q: Array, log_prior: Array, temperature: Array) -> Array:
    """The soft value V = τ log Σ π^S exp(Q / τ) of one state.

    Args:
      q: Action values, shape [A].
      log_prior: Log probabilities of the reference policy, shape [A].
      temperature: τ > 0, a scalar in units of reward per nat.
    """
    return _largest(q) + temperature * jax.nn.logsumexp(_logits(q, log_prior, temperature))


def gaussian_gibbs(
    slope: Array, curvature: Array, mean: Array, covariance: Array, temperature: Array
) -> tuple[Array, Array, Array]:
    """The Gibbs policy π ∝ π^S exp(Q / τ) for a normal reference policy and a quadratic Q.

    Args:
      slope: The vector g of Q(u) = g·u - u·C·u / 2, shape [A].
      curvature: The positive semidefinite matrix C, shape [A, A].
      mean: The reference policy's mean, shape [A].
      covariance: The reference policy's covariance, shape [A, A].
      temperature: τ > 0, a scalar in units of reward per nat.

    Returns:
      The mean [A] and the covariance [A, A] of π, and the soft value.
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
    return log_prior + (q - _largest(q)) / temperature


def _largest(q: Array) -> Array:
    """The derivative of a maximum is 0 / 0 if a compiler rounds two copies of `q` differently."""
    return jax.lax.stop_gradient(jnp.max(q))
