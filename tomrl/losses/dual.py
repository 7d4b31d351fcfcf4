"""One step of the multiplier λ, in reward per nat. Every argument is a scalar."""

import chex
import jax.numpy as jnp
from jax import Array

_SMALLEST = 1e-9


def additive_dual_step(multiplier: Array, evidence: Array, budget: Array, rate: Array) -> Array:
    """The paper's dual update, λ′ = max(λ + η (evidence - budget), 0).

    Args:
      multiplier: λ, a scalar in units of reward per nat.
      evidence: The measured evidence, a scalar in nats.
      budget: The budget, a scalar in the same units as `evidence`.
      rate: The step size η, a scalar.
    """
    chex.assert_rank([multiplier, evidence, budget, rate], 0)
    return jnp.maximum(multiplier + rate * (evidence - budget), 0.0)


def multiplicative_dual_step(
    multiplier: Array, evidence: Array, budget: Array, rate: Array
) -> Array:
    """The dual update λ′ = λ exp(η clip(evidence / budget - 1, -1, 1)), kept above 0.

    The size of its step depends neither on the budget's scale nor on one wild estimate.

    Args:
      multiplier: λ, a scalar in units of reward per nat.
      evidence: The measured evidence, a scalar in nats.
      budget: The budget, a scalar in the same units as `evidence`.
      rate: The step size η, a scalar.
    """
    chex.assert_rank([multiplier, evidence, budget, rate], 0)
    error = jnp.clip(evidence / jnp.maximum(budget, _SMALLEST) - 1, -1.0, 1.0)
    return jnp.maximum(multiplier * jnp.exp(rate * error), _SMALLEST)


def logarithmic_dual_step(multiplier: Array, evidence: Array, budget: Array, rate: Array) -> Array:
    """λ′ = λ exp(η clip(log(evidence / budget), -1, 1)). Both are positive, in the same nats.

    Half the budget lowers λ by as much as twice the budget raises it, and λ has no unit of its own.

    Args:
      multiplier: λ > 0, a scalar.
      evidence: The measured evidence, a scalar in nats.
      budget: The budget, a scalar in the same units as `evidence`.
      rate: The step size η, a scalar.
    """
    chex.assert_rank([multiplier, evidence, budget, rate], 0)
    return multiplier * jnp.exp(rate * jnp.clip(jnp.log(evidence / budget), -1.0, 1.0))
