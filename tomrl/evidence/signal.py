"""The theory-of-mind signal ψ, and the budget that it is held to."""

import chex
import jax.numpy as jnp
from jax import Array


def expected_evidence(belief: Array, log_ratio: Array, divergence: Array) -> Array:
    """The evidence ψ = b̂ (log r + Δ) that one step is expected to show, in nats.

    Args:
      belief: b̂, the probability that this step is watched, a scalar.
      log_ratio: The log state ratio log r at this state, a scalar in nats.
      divergence: Δ = KL(π ‖ π^S) at this state, a scalar in nats.
    """
    chex.assert_rank([belief, log_ratio, divergence], 0)
    return belief * (log_ratio + divergence)


def evidence_per_look(signal: Array, belief: Array) -> Array:
    """The mean evidence Σ ψ / Σ b̂ in nats per look, which is what the budget limits.

    Args:
      signal: ψ at each step, of any shape.
      belief: b̂ at each step, of the same shape.
    """
    chex.assert_equal_shape([signal, belief])
    return jnp.sum(signal) / jnp.maximum(jnp.sum(belief), 1e-6)
