"""What a policy pays λ for at each step. λ itself is always steered by the evidence."""

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.evidence import expected_evidence

_LEAST_LOG_RATIO = -5.0  # A lower estimate is mostly error, and the policy would seek it out.


class Costs(struct.PyTreeNode):
    """ψ = b̂ (log r + Δ)."""

    look_rate: Array
    exact: bool = struct.field(pytree_node=False)  # Under a view Δ is no part of the evidence.

    def action_weight(self, exposure: Array) -> Array:
        """The weight on Δ, which is τ / λ."""
        return self.exact * exposure

    def state(self, exposure: Array, log_ratio: Array) -> Array:
        """The part that is due to the state."""
        kept = jnp.maximum(log_ratio, _LEAST_LOG_RATIO)
        return jnp.asarray(jnp.vectorize(expected_evidence)(exposure, kept, 0.0))

    def total(self, exposure: Array, log_ratio: Array, divergence: Array) -> Array:
        return self.state(exposure, log_ratio) + self.action_weight(exposure) * divergence


class ActionCosts(Costs):
    """For baselines: Δ alone, with the same weight at every step, which is a constant τ."""

    def action_weight(self, exposure: Array) -> Array:
        return jnp.full_like(exposure, self.look_rate)

    def state(self, exposure: Array, log_ratio: Array) -> Array:
        return jnp.zeros_like(exposure)
