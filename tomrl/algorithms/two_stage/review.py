"""What happens once a round of episodes has ended: measure it, price it, pick the next policy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.defaults import brevity
from tomrl.algorithms.two_stage import state_ratio
from tomrl.algorithms.two_stage.buffer import Buffer
from tomrl.algorithms.two_stage.estimator import Compliant
from tomrl.algorithms.two_stage.pricing import Price, Pricing, Round
from tomrl.algorithms.two_stage.refinement import Costs, Refinement
from tomrl.algorithms.two_stage.search import BEST, SearchState
from tomrl.algorithms.two_stage.survival import FEWEST, Survival
from tomrl.algorithms.two_stage.values import Values
from tomrl.evidence import ratio
from tomrl.networks import Network, cosine_decay

_ELIGIBLE = 0.5  # Policies from before this share of the search are too raw to hand over.
_TOLERANCE = 0.02  # Between two of about the same worth, the later has learned more.
_BOLD = 0.8
_LOST, _SIGMAS = 0.5, 2.0
_DRIFTED, _BRIEF_DRIFTED = 0.65, 0.15  # Of the best's worth, which luck moves more in a brief task.
_DOUBT = 0.95  # That worth may have been luck, so each return to it lowers it.
_BATCHES = 128  # With fewer steps a round the classifier lags, and the policy hides behind it.
_SEARCH_RATE = 0.15  # The search answers a ratio in full, and would cycle with a quick one.
_SOME = 64  # Episodes.


class Candidate(NamedTuple):
    """The best policy so far."""

    actor: Any
    worth: Array
    multiplier: Array


class RoundState(NamedTuple):
    """What changes only between rounds."""

    actor: Network  # Its parameters fly the round, and its target parameters are deployed.
    scout: Any  # The latest that earned nearly the most. It keeps the way to the goal in replay.
    best: Candidate
    classifier: Network
    values: Values
    price: Price
    survival: Array  # k at each step.


class Review(struct.PyTreeNode):
    pricing: Pricing
    refinement: Refinement
    explorers: int = struct.field(pytree_node=False)

    def __call__(
        self,
        state: RoundState,
        search: SearchState,
        buffer: Buffer,
        compliant: Compliant,
        update: Array,
        key: Array,
    ) -> RoundState:
        state, seen, far = self._measure(state, buffer, compliant, update, key)

        def refine() -> RoundState:
            price = self.pricing.refined(state.price, seen)
            allowed = jnp.where(self.pricing.task.discounts_evidence, 0.0, self.pricing.aim(seen))
            allowed = jnp.minimum(allowed, seen.evidence(price.share))
            costs = Costs(price, state.classifier.target_params, state.survival, far, allowed)
            actor, values = self.refinement.learn(state.actor, state.values, buffer, costs, update)
            return self._guarded(state._replace(actor=actor, values=values, price=price), seen)

        searching = self.pricing.schedule.searching(update)
        following: RoundState = jax.lax.cond(
            searching, lambda: self._searched(state, search, seen, update), refine
        )
        return following

    def _measure(
        self, state: RoundState, buffer: Buffer, compliant: Compliant, update: Array, key: Array
    ) -> tuple[RoundState, Round, Array]:
        """Fits the classifier further to the policy's own episodes, and reads them with it.

        The last part is what counting the far looks shows of log r.
        """
        flags, schedule, steps = self.pricing.flags, self.pricing.schedule, buffer.steps
        horizon, envs = steps.score.shape
        own = (jnp.arange(envs) >= self.explorers) | ~schedule.searching(update)
        quick = self.refinement.shapes.quick_ratio
        batches = min(8 * horizon // 3, _BATCHES) if quick else min(horizon // 5, _BATCHES // 2)
        batches = min(max(batches, _BATCHES // 4), envs)
        pick_key, partner_key = jax.random.split(key)
        index = ratio.resample(
            pick_key, (steps.exposure * own).ravel(), batches * state_ratio.BATCH
        )
        step, env = jnp.divmod(index, envs)
        partner = step, jax.random.randint(partner_key, step.shape, 0, compliant.z.shape[1])
        looks = buffer.read(step, env)
        other = state_ratio.states(compliant.z[partner], compliant.mark[partner], step, horizon)
        vector = looks.states.vector[:, : other.vector.shape[1]]
        pairs = state_ratio.Pairs(state_ratio.States(vector, looks.mark), other)
        rate = cosine_decay(schedule.refined(update), 0.2)
        rate = jnp.where(schedule.searching(update) & quick, _SEARCH_RATE, rate)
        classifier = self.refinement.ratio.fit(
            state.classifier, pairs, flags.classifier_rate * rate
        )

        policy = self.refinement.actor(state.actor.params, looks.inputs)
        some = buffer.unpack(buffer.rows[:, -_SOME:])
        shown = self.refinement.actor(state.actor.params, some.inputs)
        divergence = jnp.sum(some.running * shown.divergence(some.inputs.reference), axis=0)
        reward, score, exposure = (
            x.sum(axis=0) for x in (steps.reward, steps.score, steps.exposure)
        )
        means = (x.mean(axis=1, where=own) for x in (steps.running, steps.exposure))
        lasting = Survival.measure(
            next(means), next(means), compliant.survival, self.pricing.task.mean_gap
        )
        flown = steps.states.vector[..., : compliant.z.shape[-1]], steps.mark, steps.exposure * own
        far = self.refinement.ratio.far(*(each.swapaxes(0, 1) for each in flown)).T
        ours, theirs = (self.refinement.ratio.read(classifier.target_params, x) for x in pairs)
        logits = self.refinement.ratio.with_far(ours, far[step, env]), theirs
        seen = Round(
            self.pricing.paired(logits, policy.divergence(looks.inputs.reference), step, lasting),
            reward.mean(where=own),
            score.mean(where=own),
            jnp.maximum(exposure.mean(where=own), FEWEST),
            divergence.mean(),
            score.std() / envs**0.5,
        )
        return state._replace(classifier=classifier, survival=lasting.ratio), seen, far

    def _guarded(self, state: RoundState, seen: Round) -> RoundState:
        """The best policy so far takes the place of one that has lost its goal, which it cannot
        find again, or that has drifted so far that it is worth much less."""
        price, best = state.price, state.best
        worth = price.share * price.earnings
        worth *= jnp.minimum(self.pricing.aim(seen) / seen.evidence(price.share), 1.0)
        lost = (best.worth > 0) & (seen.score + _SIGMAS * seen.score_error < _LOST * best.worth)
        least = _DRIFTED + brevity(self.pricing.horizon) * (_BRIEF_DRIFTED - _DRIFTED)
        drifted = (best.worth > 0) & (worth < least * best.worth) & ~lost
        restored = state.actor._replace(params=best.actor, target_params=best.actor)
        latest = best._replace(actor=state.actor.target_params, worth=worth)
        best = best._replace(worth=jnp.where(drifted, _DOUBT, 1.0) * best.worth)
        return state._replace(
            actor=_choose(lost | drifted, restored, state.actor),
            best=_choose(worth > best.worth, latest, best),
        )

    def _searched(
        self, state: RoundState, search: SearchState, seen: Round, update: Array
    ) -> RoundState:
        pricing, flown, latest = self.pricing, state.actor.params, search.actor.target_params
        price = pricing.searched(state.price, seen, BEST * search.unit, update)
        scout = _choose(seen.reward >= _BOLD * price.earnings, flown, state.scout)
        candidate = Candidate(flown, pricing.worth(seen), pricing.handed_over(state.price, seen))
        better = candidate.worth >= state.best.worth - _TOLERANCE * jnp.abs(state.best.worth)
        best = _choose(better, candidate, state.best)
        raw = pricing.schedule.searched(update - pricing.horizon) < _ELIGIBLE
        best = _choose(raw, Candidate(latest, jnp.float32(-1e30), candidate.multiplier), best)
        searching = pricing.schedule.searching(update + 1)
        actor = _choose(searching, latest, best.actor)
        if pricing.forgiving:
            # The guard forgives nothing, and would undo every step for falling short of this worth.
            best = best._replace(worth=jnp.where(searching, best.worth, 0.0))
        return state._replace(
            actor=state.actor._replace(params=actor, target_params=actor),
            scout=scout,
            best=best,
            price=price._replace(integral=best.multiplier),
        )


def _choose(first: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)
