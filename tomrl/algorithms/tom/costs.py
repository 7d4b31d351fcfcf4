"""What a policy pays λ for at each step. λ itself is always steered by the evidence."""

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.evidence import expected_evidence

_FLOOR = 0.02  # The least weight on Δ, as a share of the rate of looks. It keeps τ above 0.
_LEAST_LOG_RATIO = -5.0  # A lower estimate is mostly error, and the policy would seek it out.


class Costs(struct.PyTreeNode):
    """ψ = b̂ (log r + Δ)."""

    look_rate: Array
    exact: bool = struct.field(pytree_node=False)  # Under a view Δ is no part of the evidence.

    def action_weight(self, exposure: Array) -> Array:
        """The weight on Δ, which is τ / λ."""
        return jnp.maximum(self.exact * exposure, _FLOOR * self.look_rate)

    def model_weight(self, exposure: Array) -> Array:
        """The same through the model, which sees what a drift costs and so needs no floor."""
        return self.exact * exposure

    def state(self, exposure: Array, log_ratio: Array) -> Array:
        """The part that is due to the state."""
        kept = jnp.maximum(log_ratio, _LEAST_LOG_RATIO)
        return jnp.asarray(jnp.vectorize(expected_evidence)(exposure, kept, 0.0))

    def action(self, exposure: Array, divergence: Array, friction: Array) -> Array:
        """The part that is due to the action, and friction.

        Δ is quadratic, so it hardly charges a slight bias, which over an episode adds up to a drift
        that a look sees. Friction charges a shift of up to a tenth of a deviation in proportion.
        """
        shift = jnp.minimum(jnp.sqrt(2 * jax.nn.relu(divergence) + 1e-3), 0.13)
        return self.action_weight(exposure) * divergence + friction * self.look_rate * shift


class ActionCosts(Costs):
    """For baselines: Δ alone, with the same weight at every step, which is a constant τ."""

    def action_weight(self, exposure: Array) -> Array:
        return jnp.full_like(exposure, self.look_rate)

    model_weight = action_weight

    def state(self, exposure: Array, log_ratio: Array) -> Array:
        return jnp.zeros_like(exposure)
