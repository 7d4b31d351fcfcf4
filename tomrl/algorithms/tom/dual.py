"""The dual step. λ is always set against what the policy gains, so the reward's unit drops out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tomrl import losses
from tomrl.algorithms.tom.config import Phase
from tomrl.algorithms.tom.evidence import Reading
from tomrl.algorithms.tom.rounds import Round

_TRAVEL = 10.0  # The most by which the integral step can move log λ in the refinement.
_SEARCH_RATE = 0.5  # The most by which it can in one round of the search.
_PROPORTIONAL = 0.4  # λ also answers the latest error at once, as the policy lags behind it.
_CHEAPEST = 0.01  # The lowest `price`, as a share of the highest.
_HANDOVER = 0.15  # The search's critics are impatient, and need a higher λ than the return does.
_LEAST_GAIN = 0.05  # Of the best episode's. With less, λ would vanish whenever the goal is lost.
_QUICK, _SLOW = 0.25, 20.0  # A round's weight in the quick means, and the slow one's in a stage.


class Measured(NamedTuple):
    """What one round showed. A gain has two entries: one in reward, and one in score."""

    evidence: Array  # In the budget's unit.
    looks: Array  # The nats in an episode, for each unit of the budget.
    paid: Array  # The nats for which the search charges an episode.
    gain: Array  # An episode's over its twin's, on average.
    best: Array  # The largest of any episode, or else the spread of the twins' returns.

    @classmethod
    def of(
        cls, seen: Round, reading: Reading, paid: Array, counted: Array, per_look: Array
    ) -> "Measured":
        own, twin = (jnp.stack([x.reward, x.score]).sum(axis=1) for x in (seen.own, seen.twin))
        gains = own - twin
        return cls(
            reading.evidence * jnp.where(per_look, 1.0, reading.looks),
            # Episodes that end early may get next to no looks.
            jnp.where(per_look, jnp.maximum(reading.looks, 1.0), 1.0),
            paid,
            gains.mean(axis=1, where=counted),
            jnp.maximum(gains.max(axis=1), twin.std(axis=1)),
        )


class Dual(NamedTuple):
    aim: Array  # In the budget's unit.
    evidence: Array  # A quick running mean, as the next two are.
    paid: Array
    gain: Array
    settled: Array  # A slow running mean of the evidence.
    best: Array  # The largest gain of any episode so far.
    price: Array  # The share of an episode's gain that evidence at the aim costs.
    multiplier: Array  # λ, in reward per nat and in score per nat.

    @classmethod
    def create(cls, aim: Array) -> "Dual":
        zero, zeros = jnp.zeros(()), jnp.zeros(2)
        return cls(aim, zero, zero, zeros, zero, zeros + 1e-9, zero + _CHEAPEST, zeros)

    def step(self, measured: Measured, phase: Phase) -> "Dual":
        """An integral and a proportional step on log(evidence / aim).

        The `price` is at most 1. A policy that gives up its goal in some episodes therefore lowers
        λ, and is not driven on to give it up in all. A policy that has yet to learn to hide would
        give up at that price too, so what it now shows costs at most `harshness` times its gain.
        """
        quick, slow = jnp.maximum(_QUICK, phase.round == 0), jnp.minimum(_SLOW / phase.rounds, 1)
        evidence = self.evidence + quick * (measured.evidence - self.evidence)
        paid = self.paid + quick * (measured.paid - self.paid)
        gain = self.gain + quick * (measured.gain - self.gain)
        settled = self.settled + slow * (measured.evidence - self.settled)
        aim, best = self.aim * phase.looseness + 1e-9, jnp.maximum(self.best, measured.best)
        allowed = aim * measured.looks
        shown = jnp.where(phase.searching, paid, evidence * measured.looks)
        highest = jnp.minimum(phase.harshness * allowed / jnp.maximum(shown, allowed), 1.0)

        def stepped(price: Array, rate: Array) -> Array:
            moved = losses.logarithmic_dual_step(price, jnp.maximum(evidence, 1e-12), aim, rate)
            return jnp.clip(moved, _CHEAPEST * highest, highest)

        rate = jnp.where(phase.searching, _SEARCH_RATE, jnp.minimum(_TRAVEL / phase.rounds, 0.2))
        price = stepped(self.price, rate)
        worth = jnp.maximum(gain, _LEAST_GAIN * best) / allowed
        multiplier = worth * stepped(price, jnp.float32(_PROPORTIONAL))
        price *= jnp.where(phase.hands_over, _HANDOVER, 1.0)
        return Dual(self.aim, evidence, paid, gain, settled, best, price, multiplier)

    def excess(self, phase: Phase) -> Array:
        return jnp.maximum(self.evidence / (self.aim * phase.looseness + 1e-9), 1.0)

    @property
    def slack(self) -> Array:
        """The share of the aim that is left unspent although evidence is next to free."""
        unspent = jnp.maximum(1 - self.settled / (self.aim + 1e-9), 0.0)
        return jnp.where(self.price < 2 * _CHEAPEST, unspent, 0.0)
