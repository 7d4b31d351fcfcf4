"""What a policy pays λ for. λ itself is always steered by the evidence."""

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.two_stage.buffer import Steps


class Tariff(struct.PyTreeNode):
    """Its evidence: ψ = b̂ (log r + Δ)."""

    def weight(self, steps: Steps) -> Array:
        return steps.exposure

    def state_cost(self, nats: Array) -> Array:
        return nats

    def paid(self, evidence: Array, divergence: Array) -> Array:
        """The nats charged for an episode that adds this `evidence`, and has this sum of Δ."""
        return evidence


class ActionTariff(Tariff):
    """Δ alone, with one weight at every step: a constant τ."""

    look_rate: Array

    def weight(self, steps: Steps) -> Array:
        return self.look_rate * steps.running

    def state_cost(self, nats: Array) -> Array:
        return jnp.zeros_like(nats)

    def paid(self, evidence: Array, divergence: Array) -> Array:
        return self.look_rate * divergence + 1e-6
