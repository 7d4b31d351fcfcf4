"""The multiplier λ, steered so that the evidence meets the budget."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl import losses
from tomrl.algorithms.base import Setup
from tomrl.algorithms.options import Budget, Multiplier
from tomrl.evidence import evidence_per_look

_EMA_RATE = 0.01


class DualState(NamedTuple):
    multiplier: Array
    evidence: Array  # The latest estimate, in the budget's unit.
    signal: Array  # Σ ψ so far in this episode; for the paper's rule, its moving average.
    looks: Array  # Σ b̂, likewise.


class Dual(struct.PyTreeNode):
    """One multiplicative step an episode, on that episode's evidence."""

    target: Array
    rate: Array
    initial: Array
    cap: Array
    discount: Array  # Of a discounted budget.
    horizon: int = struct.field(pytree_node=False)
    per_look: bool = struct.field(pytree_node=False)

    def init(self) -> DualState:
        zero = jnp.zeros(())
        return DualState(jnp.minimum(self.initial, self.cap), zero, zero, zero)

    def exposure(self, belief: Array, time: Array) -> Array:
        """The weight with which this step's evidence counts against the budget."""
        return belief if self.per_look else belief * self.discount**time

    def step(
        self, state: DualState, signal: Array, belief: Array, time: Array, pace: Array | float
    ) -> DualState:
        """Takes one step's mean ψ and mean b̂. `pace` scales the rate."""
        total, looks = state.signal + self.exposure(signal, time), state.looks + belief
        evidence = evidence_per_look(total, looks) if self.per_look else total
        rate = pace * self.rate
        stepped = losses.multiplicative_dual_step(state.multiplier, evidence, self.target, rate)
        done = time == self.horizon - 1
        return DualState(
            multiplier=jnp.where(done, jnp.minimum(stepped, self.cap), state.multiplier),
            evidence=jnp.where(done, evidence, state.evidence),
            signal=jnp.where(done, 0.0, total),
            looks=jnp.where(done, 0.0, looks),
        )


class AdditiveDual(Dual):
    """The paper's rule: a plain step at every update, on a moving average of ψ."""

    def step(
        self, state: DualState, signal: Array, belief: Array, time: Array, pace: Array | float
    ) -> DualState:
        average = state.signal + _EMA_RATE * (self.exposure(signal, time) - state.signal)
        looks = state.looks + _EMA_RATE * (belief - state.looks)
        # Steps over which the budget is spent: from one look to the next, or a whole episode.
        steps = 1 / jnp.maximum(looks, 1e-6) if self.per_look else self.horizon
        allowed = self.target / steps
        stepped = losses.additive_dual_step(state.multiplier, average, allowed, self.rate)
        return DualState(jnp.minimum(stepped, self.cap), average * steps, average, looks)


def make_dual(setup: Setup) -> Dual:
    budget, price = setup.read(Budget), setup.read(Multiplier)
    numbers = budget.budget * budget.budget_aim, price.multiplier_rate, price.multiplier
    target, rate, initial, cap = map(jnp.float32, (*numbers, price.multiplier_cap))
    rule, scenario = {"multiplicative": Dual, "additive": AdditiveDual}[price.dual], setup.scenario
    per_look = budget.budget_kind == "per_look"
    return rule(target, rate, initial, cap, scenario.discount, scenario.horizon, per_look)
