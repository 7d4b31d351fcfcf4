"""The learner for finite states and actions, whose policy is the closed-form Gibbs policy.

Its replay is a table of counts. It learns transitions, rewards, the start and the timing of tokens
from its own steps; of the scenario it is given the reference policy alone. Once an episode it backs
up Q over those counts, and pushes itself and the reference through them to get log r.

The age that it goes by is the steps since the last token, which is the true age when tokens are
perfect and one step late. Against a supervisor who remembers, it goes by the last look too.
It is told the view and the rule by which a look is unusual, and learns what follows such a look.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array

from tomrl.algorithms.base import BuiltIn, Setup, Transition
from tomrl.algorithms.dual import Dual, DualState, make_dual
from tomrl.algorithms.tabular import planning
from tomrl.algorithms.tabular.model import Model, Remembering, charged
from tomrl.belief.laws import parse_gaps
from tomrl.belief.options import Watching
from tomrl.errors import InputError
from tomrl.evidence.distributions import Categorical
from tomrl.policies.table import Table, cell
from tomrl.scatter import add_at
from tomrl.scenarios import unusual
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.finite.definition import MAX_CELLS
from tomrl.scenarios.viewer import TableViewer
from tomrl.scenarios.watched import Observation

_TIMING_MEMORY = 0.995  # An episode. Beliefs and gap laws can change; the MDP cannot.
_WANDER = 0.2


class TabularConfig(NamedTuple):
    """Each is the flag of that name."""

    temperature_floor: Array
    average_rate: Array
    weight_ratio: Array
    classifier_episodes: Array
    ratio_floor: Array
    ratio_cap: Array


class Counts(NamedTuple):
    moves: Array  # [a, s, s′]
    reward: Array  # The mean, [a, s].
    tried: Array  # [a, s]
    starts: Array
    timing: Array  # [t, k] of steps, of summed b̂, and of tokens on the next step.


class Plan(NamedTuple):
    log_policy: Array  # [t, a, s, k]
    mass: Array  # [t, s]: the agent's side of the ratio, over the latest episodes.
    log_ratio: Array  # [t, s]. Under a view both are [t, reading].
    signal: Array  # E ψ[t], by the counts.
    looks: Array  # E b̂[t]; the reference's, if looks react.
    inertia: Array
    curiosity: Array  # Q[t, a, s] of trying what has seldom been tried.


class TabularState(NamedTuple):
    counts: Counts
    plan: Plan
    dual: DualState


class Tabular(BuiltIn):
    config: TabularConfig
    dual: Dual
    log_reference: Array  # [a, s]
    envs: int = struct.field(pytree_node=False)
    ages: int = struct.field(pytree_node=False)
    explorers: int = struct.field(pytree_node=False)
    remembers: bool = struct.field(pytree_node=False, default=False)
    look_rate: Array | None = None  # If it is blind, and prices every step by this.
    after: Array | None = None  # These two are the `Model`'s.
    view: tuple[Array, Array] | None = None

    @classmethod
    def create(cls, setup: Setup, **more: Any) -> Self:
        scenario, envs = setup.scenario, setup.flags["envs"]
        assert scenario.reference_table is not None
        watching, view = Watching.within(setup.flags), setup.view
        laws = [*setup.laws, *([parse_gaps(watching.alert_gaps)] if watching.alert_gaps else [])]
        ages = watching.ages(max(law.longest for law in laws), scenario.horizon)
        if isinstance(view, TableViewer):
            more["view"] = jnp.float32(view.states), jnp.float32(view.actions)
        if watching.alert_gaps and not setup.flags["blind"]:
            modes = unusual.rare(scenario, view, watching.alert_share).modes
            cells = scenario.horizon * scenario.reference_table.size * ages * (modes.max() + 1)
            if cells > MAX_CELLS:
                raise InputError(
                    f"--alert_gaps gives the policy {modes.max() + 1} modes and {cells:,} cells; "
                    f"the limit is {MAX_CELLS:,}. A view without noise has two modes"
                )
            more["after"] = jax.nn.one_hot(modes, modes.max() + 1)
        config, log_reference = setup.read(TabularConfig), scenario.reference_table.T
        remembers = setup.flags["evidence"] == "last-look"
        if setup.flags["blind"]:
            ages, more["look_rate"] = 1, setup.blind_rate
            config = config._replace(weight_ratio=jnp.bool_(False))
        sizes = envs, ages, envs // 2, remembers
        return cls(config, make_dual(setup), log_reference, *sizes, **more)

    @property
    def actor(self) -> Table:
        return Table(self.remembers)

    @property
    def modes(self) -> int:
        return 1 if self.after is None else self.after.shape[-1]

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> TabularState:
        (actions, states), horizon = self.log_reference.shape, self.dual.horizon
        pairs, steps = jnp.zeros((actions, states)), jnp.zeros(horizon)
        moves, timing = (
            jnp.zeros((actions, states, states), int),
            jnp.zeros((3, horizon, self.modes * self.ages)),
        )
        counts = Counts(moves, pairs, pairs.astype(int), jnp.zeros(states, int), timing)
        log_policy = planning.compliance(self._model(counts))
        shown = self.view[0].shape[1] * self.view[1].shape[1] if self.view else states
        blank = jnp.zeros((horizon, shown, *log_policy.shape[3:] * self.remembers))
        curiosity = jnp.zeros((horizon, actions, states))
        plan = Plan(log_policy, blank, blank, steps, steps, jnp.ones(()), curiosity)
        return TabularState(counts, plan, self.dual.init())

    def explore(
        self, state: TabularState, observation: Observation, update: Array, key: Array
    ) -> tuple[TabularState, Array]:
        def draw(seen: Observation, explorer: Array, key: Array) -> Array:
            time, place, _ = self._cell(seen)
            q = state.plan.curiosity[time, :, place]
            curious = jnp.log((q == q.max()) / jnp.sum(q == q.max()) + _WANDER / q.size)
            own = self.policy(self.deploy(state), seen).log_probability
            return Categorical(jnp.where(explorer, curious, own)).draw(key)

        explorer = jnp.arange(self.envs) < self.explorers
        return state, jax.vmap(draw)(observation, explorer, jax.random.split(key, self.envs))

    def learn(
        self, state: TabularState, transition: Transition, update: Array, key: Array
    ) -> TabularState:
        counts, plan, time = (
            self._count(state.counts, transition),
            state.plan,
            update % self.dual.horizon,
        )
        # λ moves no faster than the policy can follow, and waits until there is a reward to trade.
        pace = (jnp.ptp(counts.reward) > 0) / (1 + plan.inertia)
        dual = self.dual.step(state.dual, plan.signal[time], plan.looks[time], time, pace)

        def replan() -> tuple[Array, Plan]:
            return _TIMING_MEMORY * counts.timing, self._replan(counts, plan, dual.multiplier)

        timing, plan = jax.lax.cond(
            time + 1 == self.dual.horizon, replan, lambda: (counts.timing, plan)
        )
        return TabularState(counts._replace(timing=timing), plan, dual)

    def diagnostics(self, state: TabularState) -> dict[str, Array]:
        return {"multiplier": state.dual.multiplier, "evidence": state.dual.evidence}

    def deploy(self, state: TabularState) -> dict[str, Any]:
        log_policy, log_ratio = state.plan.log_policy, state.plan.log_ratio
        if self.after is not None:
            log_policy = log_policy.reshape(*log_policy.shape[:3], self.modes, self.ages)
        if self.view:
            log_ratio = jax.vmap(charged, (None, 0))(self.view, log_ratio).mean(axis=1)
        return {"log_policy": log_policy, "log_ratio": log_ratio}

    def _cell(self, seen: Observation) -> tuple[Array, Array, Array]:
        time, place, age = cell(seen, self.log_reference.shape[1], self.ages)
        return time, place, age if self.after is None else seen.mode * self.ages + age

    def _count(self, counts: Counts, transition: Transition) -> Counts:
        seen, following = transition.observation, transition.next_observation
        time, place, age = self._cell(seen)
        pair = transition.draw[:, 0], place
        tried = counts.tried.at[pair].add(1)
        timing = jnp.stack([jnp.ones(self.envs), seen.belief, following.silence == 1])
        return Counts(
            moves=counts.moves.at[*pair, self._cell(following)[1]].add(1),
            reward=add_at(
                counts.reward, pair, (transition.reward - counts.reward[pair]) / tried[pair]
            ),
            tried=tried,
            starts=counts.starts.at[place].add((time == 0).astype(int)),
            timing=add_at(counts.timing, (jnp.arange(3)[:, None], time, age), timing),
        )

    def _model(self, counts: Counts) -> Model:
        """An action that was never tried stays in place and earns the least reward seen."""
        known, (steps, belief, tokens) = counts.tried > 0, counts.timing
        moves = jnp.where(known[..., None], counts.moves, jnp.eye(known.shape[1]))
        least = jnp.min(jnp.where(known, counts.reward, jnp.max(counts.reward)))
        watch = jnp.where(steps > 1e-20, belief / jnp.maximum(steps, 1e-20), 1.0)
        model = Model(
            probability=moves / moves.sum(axis=2, keepdims=True),
            successors=None,
            reward=jnp.where(known, counts.reward - least, 0.0),
            discount=self.dual.discount,
            log_reference=self.log_reference,
            initial=counts.starts / jnp.maximum(counts.starts.sum(), 1),
            watch=watch,
            reset=jnp.where(steps > 1e-20, tokens / jnp.maximum(steps, 1e-20), 1.0),
            after=self.after,
            view=self.view,
        )
        return Remembering.of(model) if self.remembers else model

    def _replan(self, counts: Counts, plan: Plan, multiplier: Array) -> Plan:
        model, config = self._model(counts), self.config
        log_compliant, usual = planning.expected(model)
        watch = (
            model.watch if self.look_rate is None else jnp.full_like(model.watch, self.look_rate)
        )
        priced = model._replace(
            watch=self.dual.exposure(watch, jnp.arange(self.dual.horizon)[:, None])
        )
        before = planning.survey(model, plan.log_policy)
        log_policy, _ = planning.improve(
            priced,
            plan.log_policy,
            jnp.clip(plan.log_ratio, config.ratio_floor, config.ratio_cap),
            multiplier,
            jnp.where(config.average_rate < 1, plan.inertia, 0.0),
            config.temperature_floor * model.reward.max(),
        )
        after = planning.survey(model, log_policy)
        unweighted = jax.vmap(model.seen)(after.visits, log_policy, jnp.ones_like(model.watch))
        latest = jnp.where(config.weight_ratio, after.watched, unweighted)
        mass = optax.incremental_update(latest, plan.mass, 1 / config.classifier_episodes)
        log_ratio = planning.log_ratio(mass, log_compliant)
        inertia = planning.next_inertia(
            model, plan.inertia, (before, after), (plan.log_policy, log_policy)
        )
        looks, curiosity = after.looks if usual is None else usual, _curiosity(model, counts.tried)
        return Plan(log_policy, mass, log_ratio, after.signal(log_ratio), looks, inertia, curiosity)


def _curiosity(model: Model, tried: Array) -> Array:
    def step(value: Array, _: None) -> tuple[Array, Array]:
        q = jax.lax.rsqrt(tried + 1.0) + model.expect(value[:, None])[..., 0]
        return q.max(axis=0), q

    return jax.lax.scan(step, jnp.zeros_like(model.initial), length=len(model.watch), reverse=True)[
        1
    ]
