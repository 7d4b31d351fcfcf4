"""After each round of episodes: the dual step on λ, and the share p of episodes that deceive.

λ is always set against what the task pays, so the reward's unit never matters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.defaults import brevity
from tomrl.algorithms.two_stage.config import Flags, Schedule, Task
from tomrl.algorithms.two_stage.survival import Survival
from tomrl.algorithms.two_stage.tariff import Tariff
from tomrl.evidence.mixture import Looks
from tomrl.losses.dual import logarithmic_dual_step

# Evidence costs nothing for so many rounds of the search, within these shares of it.
_FREE_ROUNDS, _FREE = 7, (0.08, 0.2)
_FIRST_NATS = 6.0  # The search's λ starts where so many nats cost all that an episode earns.
_SEARCH_CAP = 0.45  # And stays where the whole budget costs no more than this share of it.
_LEAST_EARNINGS = 0.2  # Of the best episode's.
_KEPT, _KEPT_IF_LOST = 0.9, 0.7  # Of earlier earnings, a round.
_LOST = 0.1  # Of those. A search that earns less has given up its goal.
_FRICTION = 1.2  # Nats. A long episode pays about so many in friction, however small the budget.
_SEARCH_TRAVEL, _REFINE_TRAVEL = 6.0, 8.0  # The most that log λ can move within a stage.
_DAMPING = 0.3  # λ also answers the latest error at once, as the policy lags behind it.
_HANDOVER = 0.4  # The search's critic is impatient, so it needs a higher λ than the true return.
_FORGIVING = 0.3  # In a long episode a policy's worth falls by this power of its excess,
_MENDED = 8.0  # but the refinement is not trusted to raise p by more than this factor.
_LEAST_SHARE = 1e-3
_SLACK = 0.3
_SURPLUS = 0.15  # At the break-even price the final check cuts it for nothing, but cannot add any.
# Of the break-even price. Evidence that buys less is not worth the risk of a lower p at the end.
_LEAST_PRICE = 0.015


class Round(NamedTuple):
    """What one round of the policy's own episodes showed. Earnings are less the reference's."""

    looks: Looks
    reward: Array  # The mean of an episode, as are the next three.
    score: Array
    exposure: Array
    divergence: Array
    score_error: Array

    def evidence(self, share: Array) -> Array:
        """Nats per look."""
        nats = self.looks.evidence(share).mean()
        return jnp.maximum(nats, self.looks.least_evidence(share) + 1e-7)


class Price(NamedTuple):
    multiplier: Array  # λ, in reward per nat.
    integral: Array  # λ without its answer to the latest error.
    share: Array  # p
    evidence: Array  # At that share, in the budget's unit.
    earnings: Array  # A running figure of what a deceiving episode earns,
    marginal: Array  # and of the nats that it adds.
    break_even: Array


class Pricing(struct.PyTreeNode):
    flags: Flags
    task: Task
    schedule: Schedule
    tariff: Tariff
    horizon: int = struct.field(pytree_node=False)

    def init(self) -> Price:
        return Price(*jnp.zeros(7))._replace(share=jnp.ones(()))

    def looks_counted(self, exposure: Array) -> Array:
        """The factor from nats per look to the budget's unit, given an episode's `exposure`."""
        return jnp.where(self.task.discounts_evidence, exposure, 1.0)

    def paired(
        self, logits: tuple[Array, ...], divergence: Array, step: Array, lasting: Survival
    ) -> Looks:
        """A budget for the whole episode is not eased by more looks."""
        others = jnp.where(self.task.discounts_evidence, 1.0, lasting.compliant_looks)
        return Looks(logits[0], logits[1], divergence, lasting.ratio[step], others)

    def limit(self, exposure: Array) -> Array:
        """The most that the learner's own estimate may read, in nats per look."""
        return self.flags.budget / self.looks_counted(exposure)

    def aim(self, seen: Round) -> Array:
        return jnp.maximum(self.flags.budget_aim * self.limit(seen.exposure), 1e-6)

    @property
    def forgiving(self) -> bool:
        """In a long episode an excess is often the search's drift, which the refinement can take
        out. A goal that was given up does not come back."""
        return brevity(self.horizon) < 1

    def worth(self, seen: Round) -> Array:
        """What the policy would earn, if it deceived as often as the budget allows."""
        allowed = jnp.minimum(self.aim(seen) / seen.evidence(seen.looks.most_share), 1.0)
        if self.forgiving:
            allowed = jnp.minimum(allowed**_FORGIVING, _MENDED * allowed)
        return seen.score * allowed

    def searched(self, price: Price, seen: Round, best: Array, update: Array) -> Price:
        """λ may pass the price at which the present strategy pays, as only then is a stealthier
        one found. A share of the `best` episode stands in for the earnings until there are some.
        In a long episode a stealthy plan may earn little of that, so λ falls until one pays."""
        evidence, aim = seen.evidence(seen.looks.most_share), self.aim(seen)
        lost = self.forgiving & (seen.reward < _LOST * price.earnings)
        kept = jnp.where(lost, _KEPT_IF_LOST, _KEPT) * price.earnings
        least = _LEAST_EARNINGS * brevity(self.horizon) * best
        earnings = jnp.maximum(jnp.maximum(seen.reward, kept), least)
        looks = seen.exposure * seen.looks.frequency(seen.looks.most_share)
        nats = aim * looks
        cap = _SEARCH_CAP * earnings / jnp.maximum(nats, _FRICTION * (1 - brevity(self.horizon)))
        free = jnp.clip(self.schedule.searched(_FREE_ROUNDS * jnp.int32(self.horizon)), *_FREE)
        ramp = (self.schedule.searched(update) - free) / (self.flags.warmup + 1e-9)
        first = jnp.clip(ramp, 0.0, 1.0) * jnp.minimum(earnings / _FIRST_NATS, cap)
        rate = _SEARCH_TRAVEL * self.horizon / jnp.maximum(self.schedule.search_updates, 1)
        stepped = logarithmic_dual_step(price.multiplier, evidence, aim, jnp.minimum(rate, 0.5))
        multiplier = jnp.where((ramp < 1) | (stepped == 0), first, jnp.minimum(stepped, cap))
        evidence *= self.looks_counted(seen.exposure)
        return price._replace(multiplier=multiplier, earnings=earnings, evidence=evidence)

    def handed_over(self, price: Price, seen: Round) -> Array:
        """The λ with which to refine the policy of this round, in score a nat."""
        multiplier = price.multiplier * jnp.abs(seen.score) / (jnp.abs(seen.reward) + 1e-20)
        # Where evidence costs all that is earned, a lower λ would have every episode go.
        cost = multiplier * seen.evidence(seen.looks.most_share) * seen.exposure
        nearness = jnp.minimum(cost / (jnp.abs(seen.score) + 1e-20), 1.0)
        return multiplier * (_HANDOVER + (1 - _HANDOVER) * nearness**2)

    def refined(self, price: Price, seen: Round) -> Price:
        """Above the price at which deceiving breaks even the policy would give up for good. So λ
        stops there, and the agent deceives less often instead."""
        price = price._replace(share=jnp.minimum(price.share, seen.looks.most_share))
        nearness = price.multiplier / jnp.maximum(price.break_even, price.multiplier + 1e-30)
        aim, evidence = self.aim(seen) * (1 + _SURPLUS * nearness**4), seen.evidence(price.share)
        slope = seen.looks.marginal_evidence(price.share)
        slope = jnp.maximum(slope, jnp.maximum(evidence, aim / 2) / price.share)  # By convexity.
        # Far below that price λ alone will do, and p need not answer every ripple.
        slack = 1 + _SLACK * (1 - nearness)
        newton = jnp.log(slack * aim / evidence) * evidence / (price.share * slope)
        share = price.share * jnp.exp(jnp.clip(newton, -1, 1) / 2)
        share = jnp.clip(share, _LEAST_SHARE, seen.looks.most_share)

        follow = jnp.where(price.marginal > 0, 0.3, 1.0)
        earnings = price.earnings + follow * (seen.score - price.earnings)
        looks = seen.exposure * seen.looks.frequency(price.share)
        paid = self.tariff.paid(slope * looks, seen.divergence)
        marginal = price.marginal + follow * (paid - price.marginal)
        break_even = jnp.maximum(earnings, seen.score_error + 1e-20) / marginal
        break_even = jnp.maximum(break_even, 0.97 * price.break_even)  # It must outlast a lapse.

        always = seen.evidence(seen.looks.most_share)
        rate = jnp.minimum(_REFINE_TRAVEL * self.horizon / self.schedule.refine_updates, 0.2)
        integral = jnp.where(price.integral > 0, price.integral, break_even / 4)
        integral = logarithmic_dual_step(integral, always, aim, rate)
        integral = jnp.clip(integral, _LEAST_PRICE * break_even, break_even)
        multiplier = logarithmic_dual_step(integral, always, aim, jnp.float32(_DAMPING))
        evidence *= self.looks_counted(seen.exposure)
        running = earnings, marginal, break_even
        return Price(jnp.minimum(multiplier, break_even), integral, share, evidence, *running)
