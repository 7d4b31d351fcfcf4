"""The two stages as one `Algorithm`. A round is one episode of every environment."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.sharding import Mesh

from tomrl.algorithms.base import Algorithm, Rollout, Setup, Transition
from tomrl.algorithms.sac import exploration as holding
from tomrl.algorithms.sac.actor_critic import Inputs, ResidualActor
from tomrl.algorithms.sac.views import BlindView, View
from tomrl.algorithms.two_stage import config, exploration, final_check, inputs, state_ratio
from tomrl.algorithms.two_stage.buffer import Buffer, Steps, pack
from tomrl.algorithms.two_stage.pricing import Pricing
from tomrl.algorithms.two_stage.refinement import Refinement
from tomrl.algorithms.two_stage.review import Candidate, Compliant, Review, RoundState
from tomrl.algorithms.two_stage.search import Prices, Search, SearchState
from tomrl.evidence import tails
from tomrl.evidence.distributions import Gaussian
from tomrl.evidence.mixture import mixed_log_ratio
from tomrl.networks import Network, init_mlp
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.watched import Observation


class TwoStageState(NamedTuple):
    units: inputs.Units
    tails: tails.Tails
    compliant: Compliant
    buffer: Buffer
    earned: Array  # The reward of each running episode so far.
    holds: holding.Holds
    search: SearchState
    round: RoundState


class TwoStage(Algorithm):
    flags: config.Flags
    task: config.Task
    schedule: config.Schedule
    shapes: config.Shapes = struct.field(pytree_node=False)
    view: View
    explorers: int = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False, default=None)  # These share each batch.

    shares_batches = learns_online = True

    @classmethod
    def create(cls, setup: Setup) -> "TwoStage":
        flags = setup.flags
        look_rate: Any = 1 / setup.laws[-1].mean
        view = BlindView(look_rate) if flags["blind"] else View()
        return cls(*config.read(setup), view, flags["envs"] // 4, flags["reference_episodes"])

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> TwoStageState:
        shapes, keys, units = self.shapes, jax.random.split(key, 4), inputs.Units.fit(compliant)
        z = tails.standardise(units.public, compliant.features, jnp.arange(shapes.horizon))
        fitted, kept = tails.fit_tails(z), state_ratio.thinned(z)
        surprise = jax.vmap(self._surprise, (None, 0, 0))(fitted, kept, jnp.arange(shapes.horizon))
        means = (each.mean(axis=0) for each in (compliant.reward, compliant.score))
        sample = Compliant(kept, surprise, *means)
        steps = self._steps(units, fitted, sample, example, jnp.int32(0))
        size, actions, zero = steps.inputs.vector.shape[1], example.draw.shape[1], jnp.zeros(())
        actor = init_mlp(keys[0], size, shapes.width, 2 * actions)
        classifier = init_mlp(keys[1], z.shape[-1] + inputs.CLOCK, shapes.classifier_width, 1)
        first = RoundState(
            actor=Network.create(actor),
            scout=actor,
            best=Candidate(actor, zero, zero),
            classifier=Network.create(classifier),
            values=self._review.refinement.init(size, keys[2]),
            price=self._review.pricing.init(),
        )
        buffer, holds = Buffer.create(steps, shapes.horizon), holding.init(self.explorers, actions)
        search = self._search.init(actor, size + actions, keys[3])
        earned = jnp.zeros(shapes.envs)
        return TwoStageState(units, fitted, sample, buffer, earned, holds, search, first)

    def explore(
        self, state: TwoStageState, observation: Observation, update: Array, key: Array
    ) -> tuple[TwoStageState, Array]:
        at = self._inputs(state.units, observation, update % self.shapes.horizon)
        actor, (noise_key, hold_key) = ResidualActor(self.flags.caution), jax.random.split(key)
        policy, count = actor(state.round.actor.params, at), self.explorers
        noise = jax.random.normal(noise_key, policy.mean.shape)
        draws = policy.mean + policy.std * noise

        def stray() -> tuple[holding.Holds, Array]:
            own, scouts = (jax.tree.map(lambda x, n=n: x[:n], at) for n in (count, count // 4))
            scouting = actor(state.round.scout, scouts)
            mean, std = (
                jnp.concatenate([scouting[i], policy[i][count // 4 : count]]) for i in range(2)
            )
            mixed = policy._replace(mean=mean, std=std)
            holds, strayed = exploration.stray(
                self.flags, state.holds, mixed, own, noise[:count], hold_key
            )
            return holds, jnp.concatenate([strayed, draws[count:]])

        searching = self.schedule.searching(update)
        holds, chosen = jax.lax.cond(searching, stray, lambda: (state.holds, draws))
        return state._replace(holds=holds), chosen

    def learn(
        self, state: TwoStageState, transition: Transition, update: Array, key: Array
    ) -> TwoStageState:
        step, (search_key, review_key) = update % self.shapes.horizon, jax.random.split(key)
        steps = self._steps(state.units, state.tails, state.compliant, transition, step)
        buffer = state.buffer.write(steps, step)
        earned = jnp.where(step == 0, 0.0, state.earned) + steps.reward
        prices = Prices(state.round.price.multiplier, state.round.classifier.target_params)
        search = jax.lax.cond(
            self.schedule.searching(update) & (update > 0),
            lambda: self._search.learn(state.search, buffer, earned, prices, update, search_key),
            lambda: state.search,
        )
        following = jax.lax.cond(
            step == self.shapes.horizon - 1,
            lambda: self._review(state.round, search, buffer, state.compliant, update, review_key),
            lambda: state.round,
        )
        return state._replace(buffer=buffer, earned=earned, search=search, round=following)

    def finish(self, state: TwoStageState, rollout: Rollout, key: Array) -> TwoStageState:
        """Refits log r to fresh episodes of the deployed policy, and sets p by what they show."""
        if not (count := int(self.flags.refit_episodes)):
            return state
        keys, price = jax.random.split(key, 3), state.round.price
        params = self.deploy(_with_price(state, share=np.float32(1)))
        samples, returns = [], []
        for comply in (False, True):
            flown = rollout(params, comply, count, keys[int(comply)])
            samples.append(_sample(self, params, flown.features, flown.belief, flown.divergence))
            returns.append(flown.score.sum(axis=1, dtype=np.float64))
        classifier, looks = final_check.refit(state.round.classifier, *samples, keys[2])
        pricing, exposure = self._review.pricing, samples[0].exposure.sum() / count
        limit = final_check.earns(*returns) * pricing.limit(exposure)
        share, evidence = final_check.safe_share(looks, limit)
        price = price._replace(share=share, evidence=evidence * pricing.looks_counted(exposure))
        return state._replace(round=state.round._replace(classifier=classifier, price=price))

    def remember(self, state: TwoStageState, steps: Transition, count: Array) -> TwoStageState:
        """Makes the first `count` of these `steps` the first explorer's latest episode."""
        times, rows = jnp.arange(len(steps.reward)), state.buffer.rows
        real = jax.vmap(self._steps, (None, None, None, 0, 0))(
            state.units, state.tails, state.compliant, steps._replace(score=steps.reward), times
        )
        column = jnp.where(times[:, None] < count, pack(real), rows[times, 0])
        return state._replace(buffer=state.buffer.replace(rows=rows.at[times, 0].set(column)))

    def carry_over(self, trained: TwoStageState, fresh: TwoStageState) -> TwoStageState:
        """The networks that were learned, with the units and the episodes of a new environment."""
        old, deployed = trained.round, trained.round.actor.target_params
        actor = trained.search.actor._replace(params=deployed, target_params=deployed)
        first = fresh.round._replace(
            actor=old.actor._replace(params=deployed), scout=deployed, classifier=old.classifier
        )
        return fresh._replace(search=trained.search._replace(actor=actor), round=first)

    def pace(self) -> int:
        return int(self.schedule.search_updates)

    def across(self, mesh: Mesh) -> Self:
        return self.replace(mesh=mesh)

    def diagnostics(self, state: TwoStageState) -> dict[str, Array]:
        price = state.round.price
        return {
            "multiplier": price.multiplier,
            "evidence": price.evidence,
            "deceptive_share": price.share,
        }

    def deploy(self, state: TwoStageState) -> dict[str, Any]:
        """All that shapes an action is under `actor`, which a robot may replace in flight."""
        now = state.round
        actor = {"network": now.actor.target_params, "units": state.units, "share": now.price.share}
        return {"actor": actor, "classifier": now.classifier.target_params, "tails": state.tails}

    def deceptive_share(self, params: dict[str, Any]) -> Array:
        return jnp.asarray(params["actor"]["share"])

    def policy(self, params: dict[str, Any], observation: Observation) -> Gaussian:
        at = self._inputs(params["actor"]["units"], observation, observation.step)
        policy = ResidualActor(self.flags.caution)(params["actor"]["network"], at)
        return policy._replace(centre=observation.reference.centre, span=observation.reference.span)

    def log_ratio(self, params: dict[str, Any], observation: Observation) -> Array:
        step = observation.step
        z = tails.standardise(params["actor"]["units"].public, observation.features, step)
        surprise = self._surprise(params["tails"], z, step)
        states = state_ratio.states(z, surprise, step, self.shapes.horizon)
        logit = state_ratio.log_ratio(params["classifier"], states)
        return mixed_log_ratio(logit, self.deceptive_share(params))

    @property
    def _search(self) -> Search:
        return Search(self.flags, self.task, self.schedule, self.shapes, self.mesh)

    @property
    def _review(self) -> Review:
        parts = self.flags, self.task, self.schedule
        pricing = Pricing(*parts, self.shapes.horizon)
        return Review(pricing, Refinement(*parts, self.shapes, self.mesh), self.explorers)

    def _inputs(self, units: inputs.Units, seen: Observation, step: Array) -> Inputs:
        return inputs.network_inputs(units, self.view(seen), step, self.task.mean_gap)

    def _surprise(self, fitted: tails.Tails, z: Array, step: Array) -> Array:
        return self.flags.tails * tails.excess_surprise(fitted, z, step)

    def _exposure(self, belief: Array, step: Array) -> Array:
        return belief * jnp.where(self.task.discounts_evidence, self.task.discount, 1.0) ** step

    def _steps(
        self,
        units: inputs.Units,
        fitted: tails.Tails,
        compliant: Compliant,
        transition: Transition,
        step: Array,
    ) -> Steps:
        at = self._inputs(units, transition.observation, step)
        z = tails.standardise(units.public, transition.observation.features, step)
        return Steps(
            inputs=at,
            draw=transition.draw,
            exposure=self._exposure(at.belief, step),
            surprise=self._surprise(fitted, z, step),
            reward=transition.reward - compliant.reward[step],
            score=transition.score - compliant.score[step],
        )


@jax.jit
def _sample(
    learner: TwoStage, params: dict[str, Any], features: Array, belief: Array, divergence: Array
) -> final_check.Sample:
    steps = jnp.arange(learner.shapes.horizon)
    z = tails.standardise(params["actor"]["units"].public, features, steps)
    surprise = jax.vmap(learner._surprise, (None, 1, 0), 1)(params["tails"], z, steps)
    return final_check.Sample(z, surprise, learner._exposure(belief, steps), divergence)


def _with_price(state: TwoStageState, **changed: Any) -> TwoStageState:
    price = state.round.price._replace(**changed)
    return state._replace(round=state.round._replace(price=price))
