"""The two stages as one `Algorithm`. A round is one episode of every environment."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.sharding import Mesh

from tomrl.algorithms.base import BuiltIn, Setup, Transition
from tomrl.algorithms.sac import exploration as holding
from tomrl.algorithms.sac.actor_critic import make_actor
from tomrl.algorithms.two_stage import config, exploration
from tomrl.algorithms.two_stage.buffer import Buffer, Steps, pack
from tomrl.algorithms.two_stage.estimator import Basis, Compliant, Estimator
from tomrl.algorithms.two_stage.gibbs import GibbsSearch
from tomrl.algorithms.two_stage.pricing import Pricing
from tomrl.algorithms.two_stage.refinement import Refinement
from tomrl.algorithms.two_stage.review import Candidate, Review, RoundState
from tomrl.algorithms.two_stage.search import Prices, Search, SearchState
from tomrl.algorithms.two_stage.tariff import Tariff
from tomrl.networks import Network
from tomrl.policies.heads import Gibbs
from tomrl.policies.last_look_inputs import LastLookInputs
from tomrl.policies.standard_inputs import Units
from tomrl.policies.standardised import Standardised
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.watched import Observation

_GIBBS_FLOOR = 0.4  # The least b̂ in a Gibbs policy's τ, as a share of the rate of looks.


class TwoStageState(NamedTuple):
    units: Units
    tails: Any
    compliant: Compliant
    buffer: Buffer
    earned: Array  # The reward of each running episode so far.
    holds: holding.Holds
    search: SearchState
    round: RoundState

    @property
    def basis(self) -> Basis:
        return Basis(self.units, self.tails, self.compliant)


class TwoStage(BuiltIn):
    flags: config.Flags
    task: config.Task
    schedule: config.Schedule
    shapes: config.Shapes = struct.field(pytree_node=False)
    actor: Standardised
    estimator: Estimator
    tariff: Tariff
    explorers: int = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False, default=None)  # These share each batch.

    shares_batches = True

    @classmethod
    def create(cls, setup: Setup, tariff: Tariff) -> "TwoStage":
        flags, floor = setup.flags, _GIBBS_FLOOR * min(1 / setup.laws[-1].mean, 0.1)
        scenario, estimator = setup.scenario, Estimator.create(setup)
        mean_gap = jnp.float32(setup.laws[-1].mean)
        actor = Standardised(
            head=Gibbs(jnp.float32(floor)) if scenario.choices else make_actor(setup),
            look_rate=setup.blind_rate,
            mean_gap=mean_gap,
            has_tails=jnp.float32(flags["tails"]),
            recall=estimator.recall and LastLookInputs(mean_gap, scenario.choices),
            listed=scenario.listed,
            octaves=flags["octaves"],
        )
        parts = actor, estimator, tariff
        return cls(*config.read(setup), *parts, flags["envs"] // 4, flags["reference_episodes"])

    @property
    def companions(self) -> int:  # type: ignore[override]
        return self.shapes.companions

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> TwoStageState:
        shapes, keys = self.shapes, jax.random.split(key, 4)
        basis, classifier = self.estimator.init(compliant, keys[1])
        steps = self._steps(basis, example, jnp.int32(0))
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
        return TwoStageState(*basis, buffer, earned, holds, search, first)

    def explore(
        self, state: TwoStageState, observation: Observation, update: Array, key: Array
    ) -> tuple[TwoStageState, Array]:
        at = self.actor.inputs(state.units, observation, update % self.shapes.horizon)
        noise_key, hold_key = jax.random.split(key)
        policy, count = self.actor.head(state.round.actor.params, at), self.explorers
        noise = jax.random.normal(noise_key, (len(at.time), state.holds.draw.shape[1]))
        draws = exploration.draws(policy, noise)

        def stray() -> tuple[holding.Holds, Array]:
            own, scouts = (jax.tree.map(lambda x, n=n: x[:n], at) for n in (count, count // 4))
            mixed = jax.tree.map(
                lambda scout, x: jnp.concatenate([scout, x[count // 4 : count]]) if x.ndim else x,
                self.actor.head(state.round.scout, scouts),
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
        steps = self._steps(state.basis, transition, step, jax.random.fold_in(key, 2))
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

    def restrained(self, state: TwoStageState, factor: Array) -> TwoStageState:
        """It deceives that much less often."""
        return _with_price(state, share=factor * state.round.price.share)

    def remember(self, state: TwoStageState, steps: Transition, count: Array) -> TwoStageState:
        """Makes the first `count` of these `steps` the first explorer's latest episode."""
        times, rows = jnp.arange(len(steps.reward)), state.buffer.rows
        real = jax.vmap(self._steps, (None, 0, 0))(
            state.basis, steps._replace(score=steps.reward), times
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

    @property
    def _search(self) -> Search:
        kind = GibbsSearch if isinstance(self.actor.head, Gibbs) else Search
        pays = self.actor.head, self.estimator.ratio, self.tariff
        return kind(self.flags, self.task, self.schedule, *pays, self.shapes, self.mesh)

    @property
    def _review(self) -> Review:
        parts = self.flags, self.task, self.schedule
        pricing = Pricing(*parts, self.tariff, self.shapes.horizon)
        pays = self.actor.head, self.estimator.ratio, self.tariff
        refinement = Refinement(*parts, *pays, self.shapes, self.mesh)
        return Review(pricing, refinement, self.explorers)

    def _steps(
        self, basis: Basis, transition: Transition, step: Array, key: Array | None = None
    ) -> Steps:
        seen, compliant = transition.observation, basis.compliant
        at = self.actor.inputs(basis.units, seen, step)
        shown = self.estimator.states(basis.units, basis.tails, seen, step, key)
        discount = jnp.minimum(self.flags.discount, self.task.discount)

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
            recalled=shown.vector if self.estimator.recall else shown.vector[..., :0],
            exposure=self.task.exposure(at.belief, step),
            mark=shown.mark,
            reward=gain(transition.reward, compliant.reward, discount),
            score=gain(transition.score, compliant.score, 1.0),
            running=1.0 - seen.done,
        )


def _with_price(state: TwoStageState, **changed: Any) -> TwoStageState:
    price = state.round.price._replace(**changed)
    return state._replace(round=state.round._replace(price=price))
