"""The learner's own reading of a round: log r at each state, and the evidence of the whole."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.tom import endings
from tomrl.algorithms.tom.config import Shapes
from tomrl.algorithms.tom.rounds import Round, Shown, flat
from tomrl.evidence import state_ratio
from tomrl.policies.whitened import Whitened, conditional, unsquashed
from tomrl.scenarios.episodes import Demonstrations

_SPARES = 1024  # Compliant episodes that are kept to stand in for twins whose episodes have ended.


class State(NamedTuple):
    fits: dict[str, state_ratio.Fit]
    survival: Array  # [2, step]: P(the episode is still running) for the agent and the reference.
    spares: dict[str, Array]
    looks: Array | None  # Under `--sees_end`, as `endings.nats` takes them.


class Reading(NamedTuple):
    exposure: Array  # [step, agent]: the weight with which a step's evidence counts.
    log_ratio: Array  # [step, agent]
    divergence: Array  # [step, agent]
    looks: Array  # The exposure of an episode, by which the budget goes.
    evidence: Array  # In nats per look.


class Estimator(struct.PyTreeNode):
    actor: Whitened
    discount: Array  # Of a discounted budget, and otherwise 1.
    gaps: Array | None  # Against the last look: the probability of a gap of 1, 2, ... steps.
    shapes: Shapes = struct.field(pytree_node=False)
    reacts: bool = struct.field(pytree_node=False)  # Whether looks react to what they see.
    sees_end: bool = struct.field(pytree_node=False)

    def init(self, key: Array, compliant: Demonstrations) -> State:
        seen = unsquashed(compliant.features), compliant.draw, compliant.reading
        public, draw, reading = jax.tree.map(lambda x: x.swapaxes(0, 1), seen)
        gap = jnp.zeros(public.shape[:2], int)
        if self.gaps is not None:
            gap = 1 + jax.random.choice(key, self.gaps.size, gap.shape, p=self.gaps)
        shown, width = self.read(Shown(public, draw, gap, reading)), self.shapes.classifier_width
        fits = {name: state_ratio.init(key, x.swapaxes(0, 1), width) for name, x in shown.items()}
        spares = {name: x[:, :_SPARES] for name, x in shown.items() if self.shapes.ends}
        end_look, looks = compliant.end_look[0] if self.sees_end else None, None
        if end_look is not None:
            looks = jnp.stack([jnp.stack([0 * end_look, end_look])] * 2)
        survival = endings.lasting(compliant.survival.mean(axis=0), end_look)
        return State(fits, jnp.stack([survival] * 2), spares, looks)

    def read(self, shown: Shown) -> dict[str, Array]:
        """What each ratio reads. Before the first look the start counts as the last one."""
        public, draw, gap, reading = shown
        if reading is not None:
            return {"together": reading}
        if self.gaps is None:
            return self.actor.shown(public, None)
        steps = jnp.arange(len(gap))[:, None]
        gap = jnp.clip(gap, 1, jnp.maximum(steps, 1))
        last = jnp.maximum(steps - gap, 0), jnp.arange(gap.shape[1])
        return self.actor.shown(public, self.actor.look(public[last], draw[last], gap))

    def exposure(self, belief: Array) -> Array:
        return belief * self.discount ** jnp.arange(len(belief))[:, None]

    def log_ratio(self, state: State, shown: Shown) -> Array:
        """At each step of whole episodes."""
        read, steps = self.read(shown), jnp.arange(len(shown.gap))
        return conditional(
            {n: jax.vmap(state.fits[n].ratio.__call__)(x, steps) for n, x in read.items()}
        )

    def update(
        self, state: State, seen: Round, counted: Array, rate: Array, key: Array
    ) -> tuple[State, Reading]:
        """Fits the ratios to the agents that are `counted`, and reads all agents with them."""
        view, (spare_key, key) = seen.acted.view, jax.random.split(key)
        own, twin = (self.read(seen.shown(side)) for side in (seen.own, seen.twin))
        for name, spares in state.spares.items():
            drawn = jax.random.choice(spare_key, spares, seen.gap.shape[1:], axis=1)
            twin[name] = jnp.where(seen.twin.running[..., None] > 0, twin[name], drawn)
        exposure = self.exposure(view.belief)
        weight, usual = exposure * counted, None
        if self.reacts:  # Each side's states count by its own chance of a look.
            usual = self.exposure(seen.twin.belief) * counted
        found: dict[str, Any] = {
            name: state_ratio.update(fit, own[name], twin[name], weight, rate, key, usual)
            for name, fit in state.fits.items()
        }
        state = _timed(state, seen, counted, rate)
        state = state._replace(fits={name: each[0] for name, each in found.items()})

        timing = endings.Nats(*(x[:, None] for x in endings.nats(state.survival, state.looks)))
        divergence = seen.acted.policy.divergence(view.reference)
        states = conditional({name: each[1].evidence for name, each in found.items()})
        nats = states + timing.running + (divergence if seen.own.reading is None else 0.0)
        log_ratio = conditional({name: each[1].log_ratio for name, each in found.items()})
        log_ratio += timing.running
        if self.sees_end:
            exposure += self.exposure(seen.own.end_look)
            nats, log_ratio = (
                jnp.where(seen.own.running, x, timing.ended) for x in (nats, log_ratio)
            )
        # One more running episode adds d(k log k) / dk = log k + 1. The 1 comes in by degrees, as
        # k is measured with noise.
        log_ratio += timing.longer + jnp.minimum(10 * timing.longer, 1.0)
        looks = exposure
        if self.reacts:  # The budget goes by the twins' looks, so provoking more gains no room.
            looks = self.exposure(seen.twin.belief + (seen.twin.end_look if self.sees_end else 0))
        looks = jnp.sum(looks * counted) + 1e-20
        evidence = jnp.sum(exposure * counted * (nats + timing.longer)) / looks
        return state, Reading(exposure, log_ratio, divergence, looks / counted.sum(), evidence)


def _timed(state: State, seen: Round, counted: Array, rate: Array) -> State:
    """With its means of how long episodes last. The reference's are known from a larger sample."""

    def moved(old: Array, fresh: Array) -> Array:
        return old + rate * (fresh.mean(axis=-1, where=counted) - old)

    own, survival, looks = seen.own, state.survival, state.looks
    survival = survival.at[0].set(moved(survival[0], endings.lasting(own.running, own.end_look)))
    if looks is not None:
        fresh = jnp.stack([own.belief, own.end_look, seen.twin.belief])
        looks = jnp.append(moved(flat(looks)[:3], fresh), looks[1, 1:], axis=0).reshape(looks.shape)
    return state._replace(survival=survival, looks=looks)
