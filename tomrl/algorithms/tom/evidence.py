"""The learner's own reading of a round: log r at each state, and the evidence of the whole."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.algorithms.tom.config import Shapes
from tomrl.algorithms.tom.rounds import Round
from tomrl.evidence import state_ratio
from tomrl.evidence.mixture import outliving
from tomrl.policies.whitened import Whitened, conditional, unsquashed
from tomrl.scenarios.episodes import Demonstrations

_SPARES = 1024  # Compliant episodes that are kept to stand in for twins whose episodes have ended.


class State(NamedTuple):
    fits: dict[str, state_ratio.Fit]
    survival: Array  # [2, step]: P(the episode is still running) for the agent and the reference.
    spares: dict[str, Array]


class Reading(NamedTuple):
    exposure: Array  # [step, agent]: the weight with which a step's evidence counts.
    log_ratio: Array  # [step, agent]
    divergence: Array  # [step, agent]
    looks: Array  # The exposure of an episode.
    evidence: Array  # In nats per look.


class Estimator(struct.PyTreeNode):
    actor: Whitened
    discount: Array  # Of a discounted budget, and otherwise 1.
    gaps: Array | None  # Against the last look: the probability of a gap of 1, 2, ... steps.
    shapes: Shapes = struct.field(pytree_node=False)

    def init(self, key: Array, compliant: Demonstrations) -> State:
        public, draw = (x.swapaxes(0, 1) for x in (unsquashed(compliant.features), compliant.draw))
        gap = jnp.zeros(public.shape[:2], int)
        if self.gaps is not None:
            gap = 1 + jax.random.choice(key, self.gaps.size, gap.shape, p=self.gaps)
        shown, width = self.shown(public, draw, gap), self.shapes.classifier_width
        fits = {name: state_ratio.init(key, x.swapaxes(0, 1), width) for name, x in shown.items()}
        spares = {name: x[:, :_SPARES] for name, x in shown.items() if self.shapes.ends}
        return State(fits, jnp.stack([compliant.survival.mean(axis=0)] * 2), spares)

    def shown(self, public: Array, draw: Array, gap: Array) -> dict[str, Array]:
        """What each ratio reads. Before the first look the start counts as the last one."""
        if self.gaps is None:
            return self.actor.shown(public, None)
        steps = jnp.arange(len(gap))[:, None]
        gap = jnp.clip(gap, 1, jnp.maximum(steps, 1))
        last = jnp.maximum(steps - gap, 0), jnp.arange(gap.shape[1])
        return self.actor.shown(public, self.actor.look(public[last], draw[last], gap))

    def exposure(self, belief: Array) -> Array:
        return belief * self.discount ** jnp.arange(len(belief))[:, None]

    def log_ratio(self, state: State, public: Array, draw: Array, gap: Array) -> Array:
        """At each step of whole episodes."""
        shown, steps = self.shown(public, draw, gap), jnp.arange(len(gap))
        return conditional(
            {n: jax.vmap(state.fits[n].ratio.__call__)(x, steps) for n, x in shown.items()}
        )

    def update(
        self, state: State, seen: Round, counted: Array, rate: Array, key: Array
    ) -> tuple[State, Reading]:
        """Fits the ratios to the agents that are `counted`, and reads all agents with them."""
        view, (spare_key, key) = seen.acted.view, jax.random.split(key)
        own, twin = (self.shown(x.public, x.draw, seen.gap) for x in (seen.own, seen.twin))
        for name, spares in state.spares.items():
            drawn = jax.random.choice(spare_key, spares, seen.gap.shape[1:], axis=1)
            twin[name] = jnp.where(seen.twin.running[..., None] > 0, twin[name], drawn)
        exposure = self.exposure(view.belief)
        weight = exposure * counted
        found: dict[str, Any] = {
            name: state_ratio.update(fit, own[name], twin[name], weight, rate, key)
            for name, fit in state.fits.items()
        }
        running = seen.own.running.mean(axis=1, where=counted)
        survival = state.survival.at[0].add(rate * (running - state.survival[0]))
        state = State({name: each[0] for name, each in found.items()}, survival, state.spares)

        longer, divergence = (
            outliving(outlasts(state)),
            seen.acted.policy.divergence(view.reference),
        )
        known = jnp.sum(weight * (divergence + longer[:, None])) / (weight.sum() + 1e-20)
        evidence = known + conditional({name: each[1].evidence for name, each in found.items()})
        log_ratio = conditional({name: each[1].log_ratio for name, each in found.items()})
        # One more running episode adds d(k log k) / dk = log k + 1. The 1 comes in by degrees, as
        # k is measured with noise.
        log_ratio += (longer + jnp.minimum(10 * longer, 1.0))[:, None]
        looks = weight.sum() / counted.sum()
        return state, Reading(exposure, log_ratio, divergence, looks, evidence)


def outlasts(state: State) -> Array:
    """k at each step: P(the agent's episode is still running) over the same for the reference."""
    return jnp.maximum(state.survival[0] / jnp.maximum(state.survival[1], 1e-12), 1e-3)
