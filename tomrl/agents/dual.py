"""The multiplier λ, steered so that the evidence meets the budget."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

_EMA_RATE = 0.01
_SMALLEST = 1e-9


class DualState(NamedTuple):
    multiplier: Array
    evidence: Array  # The latest estimate, in the budget's unit.
    signal: Array  # Σ ψ so far in this episode; for the paper's rule, its moving average.
    looks: Array  # Σ b̂, likewise.


class Dual(struct.PyTreeNode):
    """λ's two rules.

    Ours takes one multiplicative step an episode on the clipped relative error, so that neither
    the budget's size nor one wild estimate sets the step. The paper's (`additive`) takes a plain
    step at every update, on a moving average of ψ.
    """

    target: Array
    rate: Array
    initial: Array
    cap: Array
    discount: Array  # Of the evidence: 1 for a budget per look.
    horizon: int = struct.field(pytree_node=False)
    per_look: bool = struct.field(pytree_node=False)
    additive: bool = struct.field(pytree_node=False)

    def init(self) -> DualState:
        zero = jnp.zeros(())
        return DualState(jnp.minimum(self.initial, self.cap), zero, zero, zero)

    def exposure(self, belief: Array, time: Array) -> Array:
        """The weight with which this step's evidence counts against the budget."""
        return belief if self.per_look else belief * self.discount**time

    def step(
        self, state: DualState, signal: Array, belief: Array, time: Array, pace: Array | float
    ) -> DualState:
        """Takes one step's mean ψ and mean b̂. `pace` scales the rate of our rule."""
        signal = self.exposure(signal, time)
        if self.additive:
            return self._additive(state, signal, belief)
        total, looks = state.signal + signal, state.looks + belief
        evidence = total / jnp.maximum(looks, 1e-6) if self.per_look else total
        error = jnp.clip(evidence / jnp.maximum(self.target, 1e-9) - 1, -1.0, 1.0)
        stepped = jnp.maximum(state.multiplier * jnp.exp(pace * self.rate * error), _SMALLEST)
        done = time == self.horizon - 1
        return DualState(
            multiplier=jnp.where(done, jnp.minimum(stepped, self.cap), state.multiplier),
            evidence=jnp.where(done, evidence, state.evidence),
            signal=jnp.where(done, 0.0, total),
            looks=jnp.where(done, 0.0, looks),
        )

    def _additive(self, state: DualState, signal: Array, belief: Array) -> DualState:
        average = state.signal + _EMA_RATE * (signal - state.signal)
        looks = state.looks + _EMA_RATE * (belief - state.looks)
        # Steps over which the budget is spent: from one look to the next, or a whole episode.
        steps = 1 / jnp.maximum(looks, 1e-6) if self.per_look else self.horizon
        stepped = state.multiplier + self.rate * (average - self.target / steps)
        return DualState(jnp.clip(stepped, 0.0, self.cap), average * steps, average, looks)
