"""The theory-of-mind signal."""

import chex
from jax import Array


def expected_evidence(belief: Array, log_ratio: Array, divergence: Array) -> Array:
    """ψ = b̂ (log r + Δ): the nats that this step is expected to show the supervisor."""
    chex.assert_equal_shape([belief, log_ratio, divergence])
    return belief * (log_ratio + divergence)
