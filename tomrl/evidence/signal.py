"""The theory-of-mind signal ψ, and the budget that it is held to."""

import chex
import jax.numpy as jnp
from jax import Array


def expected_evidence(belief: Array, log_ratio: Array, divergence: Array) -> Array:
    """ψ = b̂ (log r + Δ): the nats that one step is expected to show. All three are scalars."""
    chex.assert_rank([belief, log_ratio, divergence], 0)
    return belief * (log_ratio + divergence)


def evidence_per_look(signal: Array, belief: Array) -> Array:
    """Σ ψ / Σ b̂ in nats a look, over the steps that `signal` and `belief`, of one shape, hold."""
    chex.assert_equal_shape([signal, belief])
    return jnp.sum(signal) / jnp.maximum(jnp.sum(belief), 1e-6)
