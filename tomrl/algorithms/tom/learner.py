"""The default learner as an `Algorithm`. It acts for a round, and then learns from that round.

Half of the environments are agents. The other half are their twins, which follow the reference
from the same start, with the same disturbances and the same action noise.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.sharding import Mesh

from tomrl import skip_network
from tomrl.algorithms.base import BuiltIn, Setup, Transition
from tomrl.algorithms.sac import exploration
from tomrl.algorithms.tom import endings, evidence, refinement, search
from tomrl.algorithms.tom.config import Flags, Phase, Shapes
from tomrl.algorithms.tom.costs import Costs
from tomrl.algorithms.tom.dual import USUAL_PRICE, Dual, Measured
from tomrl.algorithms.tom.linear_model import LinearModel
from tomrl.algorithms.tom.rounds import Acted, Round, Side, departure, written
from tomrl.belief.renewal import hazard_table
from tomrl.evidence import tails
from tomrl.evidence.state_ratio import Frame
from tomrl.policies.whitened import Units, Whitened, unsquashed
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.viewer import Viewer
from tomrl.scenarios.watched import Observation
from tomrl.soap import Soap

_REWINDING = 2.0  # The last steps of the schedule are too small to reach a new aim.
_GATE_SLOPE = 3.0  # The gate learns so much faster than the outputs that it scales.
_UNLIMITED = 1e12  # Nats.


class Learned(NamedTuple):
    """What changes only between rounds."""

    actor: Soap  # Its parameters act, and their average is deployed.
    ratio: evidence.State
    dual: Dual
    model: LinearModel
    search: search.State
    refinement: refinement.State


class State(NamedTuple):
    units: Units
    usual: Array  # [2, step]: the reference's mean reward and score.
    round: Round
    holds: exploration.Holds
    learned: Learned
    rewinding: Array  # As `Phase.of` takes it.
    share: Array  # p
    reading_unit: Array | None  # Under a view: the spread of the reference's readings at a step.


class Tom(BuiltIn):
    flags: Flags
    actor: Whitened
    costs: Costs
    estimator: evidence.Estimator
    per_look: Array  # Whether the budget is per look, and not an episode's discounted sum.
    viewing: tuple[Viewer, Scenario] | None  # Unless a look shows everything.
    shapes: Shapes = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)
    mesh: Mesh | None = struct.field(pytree_node=False, default=None)

    twins = shares_batches = True

    def learn_round(self, state: State, update: Array, key: Array) -> State:
        """The whole method. It runs once all episodes of a round have ended."""
        old, seen, (ratio_key, key) = state.learned, state.round, jax.random.split(key)
        # 1. Measure whether a linear model explains how the agents depart from their twins.
        model = old.model.updated(seen)
        phase = Phase.of(self.flags, self.shapes.horizon, update, state.rewinding, model.error)
        counted = (jnp.arange(self.shapes.agents) >= self.explorers) | ~phase.searching
        # 2. Fit the state ratio to agents and twins, and read the evidence with it.
        ratio, reading = self.estimator.update(
            old.ratio, seen, counted, phase.forgetting, ratio_key
        )
        # 3. Step λ, so that the evidence meets the aim.
        measured = Measured.of(seen, reading, counted, self.per_look)
        dual = old.dual.step(measured, old.search.found, phase)
        new = old._replace(model=model, ratio=ratio, dual=dual)

        # 4. Improve the policy: by KL-SAC at first, and then by small steps on fresh episodes.
        def searched() -> Learned:
            found, params = self._search.learn(old.search, seen, ratio, dual, measured, phase, key)
            return new._replace(
                actor=old.actor._replace(params=params, average=params), search=found
            )

        def refined() -> Learned:
            prices = dual.best[1], dual.multiplier[1] / dual.best[1], dual.excess(phase)
            read = refinement.Read(state.units, model, ratio, reading, *prices)
            rest, actor = self._refinement.learn(old.refinement, old.actor, seen, read, phase, key)
            return new._replace(actor=actor, refinement=rest)

        return state._replace(learned=jax.lax.cond(phase.searching, searched, refined))

    @classmethod
    def create(cls, setup: Setup, costs: type[Costs] = Costs) -> "Tom":
        flags, scenario, law = setup.flags, setup.scenario, setup.laws[-1]
        sizes = (flags[name] for name in ("batch_size", "width", "classifier_width"))
        shapes = Shapes._make([scenario.horizon, flags["envs"] // 2, *sizes, scenario.ends])
        shield = flags["shield"] if flags["shield"] <= 1 else None
        shielding, read = (shield, flags["shield_radius"]), tuple(dict(scenario.audited))
        actor = Whitened(setup.blind_rate, *shielding, scenario.choices, read)
        per_look, gaps = flags["budget_kind"] == "per_look", None
        if flags["evidence"] == "last-look":
            hazard = np.asarray(hazard_table(law, max(each.longest for each in setup.laws)))
            gaps = jnp.asarray(hazard * np.cumprod(np.append(1.0, 1 - hazard[:-1])), jnp.float32)
        discount = jnp.float32(1.0 if per_look else scenario.discount)
        reacts, sees_end = bool(flags["alert_gaps"]), flags["sees_end"] and scenario.ends
        estimator = evidence.Estimator(actor, discount, gaps, shapes, reacts, sees_end)
        # A method that puts no price on evidence has no budget to keep.
        budget: Any = flags["budget"] if flags["multiplier_cap"] else _UNLIMITED
        prices = costs(jnp.float32(1 / law.mean), exact=setup.view is None)
        viewing = None if setup.view is None else (setup.view, scenario)
        parts = actor, prices, estimator, jnp.asarray(per_look), viewing, shapes
        return cls(setup.read(Flags)._replace(budget=budget), *parts, flags["reference_episodes"])

    @property
    def explorers(self) -> int:  # type: ignore[override]
        return self.shapes.agents // 2

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> State:
        keys, shapes, unit = jax.random.split(key, 4), self.shapes, None
        if self.viewing:
            spread = compliant.reading.std(axis=0).mean(axis=0)
            unit = jnp.where(spread > 0, spread, 1.0)
            compliant = compliant._replace(reading=compliant.reading / unit)
        ratio = self.estimator.init(keys[0], compliant)
        frame = ratio.fits["together"].ratio.frame
        if self.estimator.gaps is not None or self.viewing or self.actor.columns:
            frame = Frame.fit(unsquashed(compliant.features))
        units = Units(frame, _scale(compliant.private))
        earned = jnp.stack([compliant.reward, compliant.score]) * compliant.survival
        usual = earned.mean(axis=1)

        own, zero = jax.tree.map(lambda x: x[: shapes.agents], example.observation), jnp.int32(0)
        view = self.actor.view(units, own, zero)
        acted = Acted(view, self.actor.inputs(units, view, zero), view.reference)
        one = Round(acted, *self._happened(units, usual, unit, example, zero, key))
        blank = jax.tree.map(lambda x: jnp.zeros((shapes.horizon, *x.shape), x.dtype), one)
        inputs, outputs = acted.inputs.shape[1], self.actor.choices or 3 * example.draw.shape[1]
        actor = skip_network.init(keys[1], inputs, shapes.width, outputs + 1, view.public.shape[1])
        actor["gate_slope"] = jnp.full((1, 1), _GATE_SLOPE)
        learned = Learned(
            Soap.create(actor),
            ratio,
            Dual.create(self.flags.budget * self.flags.budget_aim),
            LinearModel.create(blank),
            self._search.init(keys[2], actor, blank),
            self._refinement.init(keys[3], blank),
        )
        holds = exploration.init(self.explorers, example.draw.shape[1])
        return State(units, usual, blank, holds, learned, jnp.ones(()), jnp.ones(()), unit)

    def explore(
        self, state: State, observation: Observation, update: Array, key: Array
    ) -> tuple[State, Array]:
        agents, step, count = self.shapes.agents, update % self.shapes.horizon, self.explorers
        view = self.actor.view(state.units, jax.tree.map(lambda x: x[:agents], observation), step)
        inputs, params = self.actor.inputs(state.units, view, step), state.learned.actor.params
        acted = Acted(view, inputs, self.actor.head(params, inputs, view.belief, view.reference))
        noise_key, stray_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, (agents, state.holds.draw.shape[1]))
        noise = jnp.pad(noise, ((0, 0), (0, 1)))
        draws, some = acted.policy.from_noise(noise), jax.tree.map(lambda x: x[:count], acted)
        holds, first = jax.lax.cond(
            update < self.flags.search_rounds * self.shapes.horizon,
            lambda: self._search.stray(state.holds, some, noise[:count], step, stray_key),
            lambda: (state.holds, draws[:count]),
        )
        twins = jax.tree.map(lambda x: x[agents:], observation.reference).from_noise(noise)
        kept = state.round._replace(acted=written(state.round.acted, step, acted))
        return state._replace(round=kept, holds=holds), jnp.concatenate(
            [first, draws[count:], twins]
        )

    def learn(self, state: State, transition: Transition, update: Array, key: Array) -> State:
        step, known = update % self.shapes.horizon, (state.units, state.usual, state.reading_unit)
        fresh = written(state.round[1:], step, self._happened(*known, transition, step, key))
        return state._replace(round=Round(state.round.acted, *fresh))

    def aimed(self, state: State, factor: Array) -> State:
        """The factor applies to what the policy showed, which often ends below the aim. λ starts
        from a price that anticipates the change."""
        old, dual = state.learned, state.learned.dual
        aim = factor * jnp.clip(dual.settled, dual.aim / 10, dual.aim)
        dual = dual._replace(aim=aim, price=dual.price / jnp.sqrt(factor))
        rewinding = jnp.full_like(state.rewinding, _REWINDING)
        return state._replace(learned=old._replace(dual=dual), rewinding=rewinding)

    def restrained(self, state: State, factor: Array) -> State:
        return state._replace(share=factor * state.share)

    def started_from(self, state: State, params: Any) -> State | None:
        """The policy reads its state against this world's reference. It needs no search."""
        old, given = state.learned, params.get("actor") if isinstance(params, dict) else None
        network = given.get("network") if isinstance(given, dict) else None
        if jax.tree.map(jnp.shape, network) != jax.tree.map(jnp.shape, old.actor.params):
            return None
        actor = Soap.create(jax.tree.map(jnp.asarray, network))
        dual = old.dual._replace(price=jnp.full_like(old.dual.price, USUAL_PRICE))
        units = state.units._replace(private=params["actor"]["units"].private)
        return state._replace(units=units, learned=old._replace(actor=actor, dual=dual))

    def deploy(self, state: State) -> dict[str, Any]:
        """All that shapes an action is under `actor`, which a robot may replace in flight."""
        ratio, network = state.learned.ratio, state.learned.actor.average
        return {
            "actor": {"network": network, "units": state.units, "share": state.share},
            "ratios": {name: fit.ratio for name, fit in ratio.fits.items()},
            "survival": endings.outlasts(ratio.survival),
        }

    def diagnostics(self, state: State) -> dict[str, Array]:
        dual = state.learned.dual
        return {
            "multiplier": dual.multiplier[1],
            "evidence": dual.evidence,
            "slack": dual.slack,
            "model_error": state.learned.model.error,
            "deceptive_share": state.share,
        }

    def pace(self) -> tuple[int, int]:
        return int(self.flags.search_rounds), int(self.flags.search_steps)

    def across(self, mesh: Mesh) -> Self:
        return self.replace(mesh=mesh)

    @property
    def _search(self) -> search.Search:
        return search.Search(
            self.flags, self.actor, self.costs, self.estimator, self.shapes, self.mesh
        )

    @property
    def _refinement(self) -> refinement.Refinement:
        parts = self.flags, self.actor, self.costs, self.estimator
        return refinement.Refinement(
            *parts, self.per_look & (not self.estimator.reacts), self.shapes
        )

    def _happened(
        self, units: Units, usual: Array, unit: Any, transition: Transition, step: Array, key: Array
    ) -> tuple[Side, Side, Array]:
        """One step of a `Round`'s last three fields."""
        seen, agents = transition.observation, self.shapes.agents
        both = Side(
            public=unsquashed(seen.features),
            private=(seen.private - units.private.mean) / units.private.std,
            draw=transition.draw,
            action=departure(seen.reference, transition.draw),
            reward=transition.reward - usual[0, step],
            score=transition.score - usual[1, step],
            running=1.0 - seen.done,
            belief=seen.belief if self.estimator.reacts or self.estimator.sees_end else None,
            end_look=transition.end_look if self.estimator.sees_end else None,
        )
        if self.viewing:  # A twin's reading has the same noise as its agent's.
            (view, scenario), keys = self.viewing, jnp.tile(jax.random.split(key, agents), 2)
            actions = jax.vmap(scenario.limit)(seen.reference.action(transition.draw))
            both = both._replace(reading=jax.vmap(view.look)(seen.public, actions, keys) / unit)
        gap = jnp.zeros(agents, int)
        if seen.last_look:
            gap = 1 + jax.random.categorical(key, jnp.log(seen.last_look.gaps[:agents]))
        own, twin = (jax.tree.map(lambda x, at=at: x[at : at + agents], both) for at in (0, agents))
        return own, twin, gap


def _scale(private: Array) -> tails.Scale:
    """A flag that the reference seldom or never flips has only its own size to go by."""
    moved = private - private[0, 0]  # Taken off first, so that a constant has no spread at all.
    mean, std = private[0, 0] + moved.mean(axis=(0, 1)), moved.std(axis=(0, 1))
    largest = jnp.abs(private).max(axis=(0, 1))
    return tails.Scale(mean, jnp.where(largest > 0, jnp.maximum(std, largest / 3), 1.0))
