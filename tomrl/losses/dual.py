"""One step of the multiplier λ, in reward a nat. Every argument is a scalar."""

import chex
import jax.numpy as jnp
from jax import Array

_SMALLEST = 1e-9


def additive_dual_step(multiplier: Array, evidence: Array, budget: Array, rate: Array) -> Array:
    """λ′ = max(λ + η (evidence - budget), 0): the paper's step. Both are in the same nats."""
    chex.assert_rank([multiplier, evidence, budget, rate], 0)
    return jnp.maximum(multiplier + rate * (evidence - budget), 0.0)


def multiplicative_dual_step(
    multiplier: Array, evidence: Array, budget: Array, rate: Array
) -> Array:
    """λ′ = λ exp(η clip(evidence / budget - 1, -1, 1)), kept above 0. Both are in the same nats.

    Neither the budget's size nor one wild estimate sets the step.
    """
    chex.assert_rank([multiplier, evidence, budget, rate], 0)
    error = jnp.clip(evidence / jnp.maximum(budget, _SMALLEST) - 1, -1.0, 1.0)
    return jnp.maximum(multiplier * jnp.exp(rate * error), _SMALLEST)


def logarithmic_dual_step(multiplier: Array, evidence: Array, budget: Array, rate: Array) -> Array:
    """λ′ = λ exp(η clip(log(evidence / budget), -1, 1)). Both are positive, in the same nats.

    Half the budget lowers λ by as much as twice the budget raises it, and λ has no unit of its own.
    """
    chex.assert_rank([multiplier, evidence, budget, rate], 0)
    return multiplier * jnp.exp(rate * jnp.clip(jnp.log(evidence / budget), -1.0, 1.0))
