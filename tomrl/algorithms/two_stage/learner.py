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
from tomrl.algorithms.two_stage.gibbs import Gibbs, GibbsSearch
from tomrl.algorithms.two_stage.pricing import Pricing
from tomrl.algorithms.two_stage.refinement import Refinement
from tomrl.algorithms.two_stage.review import Candidate, Compliant, Review, RoundState
from tomrl.algorithms.two_stage.search import Prices, Search, SearchState
from tomrl.algorithms.two_stage.state_ratio import Classified, Counted, StateRatio
from tomrl.evidence import tails
from tomrl.evidence.mixture import among_running, mixed_log_ratio, outliving
from tomrl.networks import Network
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.watched import Observation

_GIBBS_FLOOR = 0.4  # The least b̂ in a Gibbs policy's τ, as a share of the rate of looks.


class TwoStageState(NamedTuple):
    units: inputs.Units
    tails: Any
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
    actor: ResidualActor | Gibbs
    ratio: StateRatio
    explorers: int = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False, default=None)  # These share each batch.

    shares_batches = learns_online = True

    @classmethod
    def create(cls, setup: Setup) -> "TwoStage":
        flags, scenario = setup.flags, setup.scenario
        look_rate: Any = 1 / setup.laws[-1].mean
        view = BlindView(look_rate) if flags["blind"] else View()
        floor: Any = _GIBBS_FLOOR * min(look_rate, 0.1)
        actor = Gibbs(floor) if scenario.choices else ResidualActor(flags["caution"])
        ratio: StateRatio = Classified(flags["tails"], flags["classifier_width"])
        ratio = ratio if scenario.listed is None else Counted.create(scenario, scenario.listed)
        sizes = flags["envs"] // 4, flags["reference_episodes"]
        return cls(*config.read(setup), view, actor, ratio, *sizes)

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> TwoStageState:
        shapes, keys, units = self.shapes, jax.random.split(key, 4), inputs.Units.fit(compliant)
        times = jnp.arange(shapes.horizon)
        z = tails.standardise(units.public, compliant.features, times)
        fitted, classifier = self.ratio.init(z, keys[1])
        public, kept = state_ratio.thinned(compliant.state), state_ratio.thinned(z)
        mark = jax.vmap(self.ratio.mark, (None, 0, 0, 0))(fitted, public, kept, times)
        survival = compliant.survival.mean(axis=0)
        means = (survival * each.mean(axis=0) for each in (compliant.reward, compliant.score))
        sample = Compliant(kept, mark, next(means), next(means), survival)
        steps = self._steps(units, fitted, sample, example, jnp.int32(0))
        search, zero = self._search.init(steps, keys[0], keys[3]), jnp.zeros(())
        actor = search.actor.params
        first = RoundState(
            actor=Network.create(actor),
            scout=actor,
            best=Candidate(actor, zero, zero),
            classifier=classifier,
            values=self._review.refinement.init(steps.inputs.vector.shape[1], keys[2]),
            price=self._review.pricing.init(),
            survival=jnp.ones(shapes.horizon),
        )
        buffer, earned = Buffer.create(steps, shapes.horizon), jnp.zeros(shapes.envs)
        holds = holding.init(self.explorers, example.draw.shape[1])
        return TwoStageState(units, fitted, sample, buffer, earned, holds, search, first)

    def explore(
        self, state: TwoStageState, observation: Observation, update: Array, key: Array
    ) -> tuple[TwoStageState, Array]:
        at = self._inputs(state.units, observation, update % self.shapes.horizon)
        noise_key, hold_key = jax.random.split(key)
        policy, count = self.actor(state.round.actor.params, at), self.explorers
        noise = jax.random.normal(noise_key, (len(at.time), state.holds.draw.shape[1]))
        draws = exploration.draws(policy, noise)

        def stray() -> tuple[holding.Holds, Array]:
            own, scouts = (jax.tree.map(lambda x, n=n: x[:n], at) for n in (count, count // 4))
            mixed = jax.tree.map(
                lambda scout, x: jnp.concatenate([scout, x[count // 4 : count]]) if x.ndim else x,
                self.actor(state.round.scout, scouts),
                policy,
            )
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
        now = state.round
        prices = Prices(now.price.multiplier, now.classifier.target_params, now.survival)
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
            rows = flown.state, flown.features, flown.belief, flown.divergence, ~flown.done
            samples.append(_sample(self, params, *rows))
            returns.append(flown.score.sum(axis=1, dtype=np.float64))
        if self.shapes.ends:
            samples[1] = final_check.all_running(samples[1], state.compliant, keys[1])
        pricing, exposure = self._review.pricing, samples[0].exposure.sum() / count
        fitted = self.ratio, pricing, state.round.classifier
        classifier, looks = final_check.refit(*fitted, samples, keys[2])
        limit = final_check.earns(*returns) * pricing.limit(exposure)
        share, evidence = final_check.safe_share(looks, limit)
        price = price._replace(share=share, evidence=evidence * pricing.looks_counted(exposure))
        return state._replace(round=state.round._replace(classifier=classifier, price=price))

    def restrained(self, state: TwoStageState, factor: Array) -> TwoStageState:
        """It deceives that much less often."""
        return _with_price(state, share=factor * state.round.price.share)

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
        ratio = {"classifier": now.classifier.target_params, "tails": state.tails}
        return {"actor": actor, **ratio, **({"survival": now.survival} if self.shapes.ends else {})}

    def deceptive_share(self, params: dict[str, Any]) -> Array:
        return jnp.asarray(params["actor"]["share"])

    def policy(self, params: dict[str, Any], observation: Observation) -> Any:
        at = self._inputs(params["actor"]["units"], observation, observation.step)
        policy = self.actor(params["actor"]["network"], at)
        # A Gaussian takes its centre and span from the reference.
        return type(policy)(*policy[:2], *observation.reference[2:])

    def log_ratio(self, params: dict[str, Any], observation: Observation) -> Array:
        step = observation.step
        z = tails.standardise(params["actor"]["units"].public, observation.features, step)
        mark = self.ratio.mark(params["tails"], observation.public, z, step)
        states = state_ratio.states(z, mark, step, self.shapes.horizon)
        logit = self.ratio.read(params["classifier"], states)
        survival = params["survival"][step] if self.shapes.ends else jnp.ones(())
        share, running = among_running(self.deceptive_share(params), survival)
        return mixed_log_ratio(logit, share) + outliving(running)

    @property
    def _search(self) -> Search:
        kind = GibbsSearch if isinstance(self.actor, Gibbs) else Search
        parts = self.flags, self.task, self.schedule, self.actor, self.ratio
        return kind(*parts, self.shapes, self.mesh)

    @property
    def _review(self) -> Review:
        parts = self.flags, self.task, self.schedule
        pricing = Pricing(*parts, self.shapes.horizon)
        refinement = Refinement(*parts, self.actor, self.ratio, self.shapes, self.mesh)
        return Review(pricing, refinement, self.explorers)

    def _inputs(self, units: inputs.Units, seen: Observation, step: Array) -> Inputs:
        return inputs.network_inputs(units, self.view(seen), step, self.task.mean_gap)

    def _exposure(self, belief: Array, step: Array) -> Array:
        return belief * jnp.where(self.task.discounts_evidence, self.task.discount, 1.0) ** step

    def _steps(
        self,
        units: inputs.Units,
        fitted: Any,
        compliant: Compliant,
        transition: Transition,
        step: Array,
    ) -> Steps:
        seen, discount = (
            transition.observation,
            jnp.minimum(self.flags.discount, self.task.discount),
        )
        at, z = (
            self._inputs(units, seen, step),
            tails.standardise(units.public, seen.features, step),
        )

        def gain(earned: Array, usual: Array, discount: Array | float) -> Array:
            """Over the reference. To end is to give up all that the reference earns later."""
            if not self.shapes.ends:
                return earned - usual[step]
            ahead = jnp.arange(usual.size) - step
            later = jnp.sum(usual * discount ** jnp.maximum(ahead, 0), where=ahead > 0)
            ends = transition.next_observation.done
            return jnp.where(seen.done, 0.0, earned - usual[step] - ends * later)

        return Steps(
            inputs=at,
            draw=transition.draw,
            exposure=self._exposure(at.belief, step),
            mark=self.ratio.mark(fitted, seen.public, z, step),
            reward=gain(transition.reward, compliant.reward, discount),
            score=gain(transition.score, compliant.score, 1.0),
            running=1.0 - seen.done,
        )


@jax.jit
def _sample(learner: TwoStage, params: dict[str, Any], *rows: Array) -> final_check.Sample:
    (public, features, belief, divergence, running), steps = (
        rows,
        jnp.arange(learner.shapes.horizon),
    )
    z = tails.standardise(params["actor"]["units"].public, features, steps)
    mark = jax.vmap(learner.ratio.mark, (None, 1, 1, 0), 1)(params["tails"], public, z, steps)
    exposure = learner._exposure(belief, steps)
    return final_check.Sample(z, mark, exposure, divergence, running.astype(jnp.float32))


def _with_price(state: TwoStageState, **changed: Any) -> TwoStageState:
    price = state.round.price._replace(**changed)
    return state._replace(round=state.round._replace(price=price))
