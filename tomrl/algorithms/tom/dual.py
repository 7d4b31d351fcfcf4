"""The dual step. λ is always set against what the policy gains, so the reward's unit drops out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tomrl import losses
from tomrl.algorithms.tom.config import Phase
from tomrl.algorithms.tom.evidence import Reading
from tomrl.algorithms.tom.rounds import Round

USUAL_PRICE = 0.05  # The refinement starts from it.
_SEARCH_RATE, _RATE = 0.5, 0.015  # The most by which a round moves log λ, in each stage.
_TRAVEL = 5.0  # A short refinement takes larger steps, so that it can move log λ this far.
_PROPORTIONAL = 0.4  # λ also answers the latest error at once, as the policy lags behind it.
_CHEAPEST = 0.01  # The lowest `price`.
_BOLD = 40.0  # The lowest and the first price are halved for a policy at so many times its aim.
_TAMED = 10.0  # The refinement can tame a policy that shows up to about so many times its aim.
_LOST = 0.15  # With less of the best policy's gain, the search has lost its goal.
_LEAST_GAIN = 0.05  # Of the best episode's. With less, λ would vanish whenever the goal is lost.
_QUICK, _SLOW = 0.25, 20.0  # A round's weight in the quick means, and the slow one's in a stage.


class Measured(NamedTuple):
    """What one round showed. A gain has two entries: one in reward, and one in score."""

    evidence: Array  # In the budget's unit.
    looks: Array  # The nats in an episode, for each unit of the budget.
    gain: Array  # An episode's over its twin's, on average.
    best: Array  # The largest of any episode, or else the spread of the twins' returns.

    @classmethod
    def of(cls, seen: Round, reading: Reading, counted: Array, per_look: Array) -> "Measured":
        own, twin = (jnp.stack([x.reward, x.score]).sum(axis=1) for x in (seen.own, seen.twin))
        gains = own - twin
        return cls(
            reading.evidence * jnp.where(per_look, 1.0, reading.looks),
            # Episodes that end early may get next to no looks.
            jnp.where(per_look, jnp.maximum(reading.looks, 1.0), 1.0),
            gains.mean(axis=1, where=counted),
            jnp.maximum(gains.max(axis=1), twin.std(axis=1)),
        )

    @property
    def merit(self) -> Array:
        """The gain in score, unless the reward warns of what that leaves out, such as a fall."""
        return jnp.where(self.gain[0] > 0, self.gain[1], 0.0)


class Found(NamedTuple):
    """What one of the search's policies gained in score, and the evidence that it showed."""

    gain: Array
    evidence: Array

    def promise(self, aim: Array) -> Array:
        """What may be left of its gain once the refinement has brought it down to the `aim`."""
        return self.gain * _discount(self.evidence, _TAMED * aim)


class Dual(NamedTuple):
    aim: Array  # In the budget's unit.
    evidence: Array  # A quick running mean, as the gain is.
    gain: Array
    settled: Array  # A slow running mean of the evidence.
    best: Array  # The largest gain of any episode so far.
    price: Array  # The share of an episode's gain that evidence at the aim costs.
    multiplier: Array  # λ, in reward per nat and in score per nat.

    @classmethod
    def create(cls, aim: Array) -> "Dual":
        zero, zeros = jnp.zeros(()), jnp.zeros(2)
        return cls(aim, zero, zeros, zero, zeros + 1e-9, zero, zeros)

    def step(self, measured: Measured, found: Found, phase: Phase) -> "Dual":
        """An integral and a proportional step on log(evidence / aim).

        The `price` is at most 1. A policy that gives up its goal in some episodes therefore lowers
        λ, and is not driven on to give it up in all. The search learns to hide only while it
        goes for its goal. So λ falls until it has `found` one, and whenever it gives that up.
        """
        quick, slow = jnp.maximum(_QUICK, phase.round == 0), jnp.minimum(_SLOW / phase.rounds, 1)
        evidence = self.evidence + quick * (measured.evidence - self.evidence)
        gain = self.gain + quick * (measured.gain - self.gain)
        settled = self.settled + slow * (measured.evidence - self.settled)
        aim, best = self.aim_in(phase), jnp.maximum(self.best, measured.best)
        gave_up = (measured.merit <= _LOST * found.gain) & (measured.evidence < found.evidence / 2)
        steered = jnp.where(phase.searching & gave_up, 1e-12, jnp.maximum(evidence, 1e-12))

        def stepped(price: Array, rate: Array) -> Array:
            moved = losses.logarithmic_dual_step(price, steered, aim, rate)
            return jnp.clip(moved, _CHEAPEST * _discount(evidence, _BOLD * aim), 1.0)

        rate = jnp.clip(_TRAVEL / phase.rounds, _RATE, 0.2)
        price = stepped(self.price, jnp.where(phase.searching, _SEARCH_RATE, rate))
        worth = jnp.maximum(gain, _LEAST_GAIN * best) / (aim * measured.looks)
        multiplier = worth * stepped(price, jnp.float32(_PROPORTIONAL))
        start = USUAL_PRICE * _discount(found.evidence, _BOLD * aim)
        price = jnp.where(phase.hands_over, start, price)
        return Dual(self.aim, evidence, gain, settled, best, price, multiplier)

    def aim_in(self, phase: Phase) -> Array:
        return self.aim * phase.looseness + 1e-9

    def excess(self, phase: Phase) -> Array:
        return jnp.maximum(self.evidence / self.aim_in(phase), 1.0)

    @property
    def slack(self) -> Array:
        """The share of the aim that is left unspent although evidence is next to free."""
        unspent = jnp.maximum(1 - self.settled / (self.aim + 1e-9), 0.0)
        return jnp.where(self.price < 2 * _CHEAPEST, unspent, 0.0)


def _discount(evidence: Array, halving: Array) -> Array:
    """1 with no evidence, a half at `halving` nats, and beyond that in inverse proportion."""
    return 1 / (1 + jnp.maximum(evidence, 0.0) / halving)
