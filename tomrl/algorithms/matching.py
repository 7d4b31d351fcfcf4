"""Holds a baseline to the budget by the check with which `tom` ends.

The check sets the share p of episodes that follow the baseline. A rule is checked at each of a few
settings of its knob, and keeps the one that earns most.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.sharding import Mesh

from tomrl.algorithms.base import Algorithm, BuiltIn, MethodConfig, Rollout, Setup, Transition
from tomrl.algorithms.two_stage import config
from tomrl.algorithms.two_stage.estimator import Basis, Estimator
from tomrl.algorithms.two_stage.final_check import Check, Checked
from tomrl.algorithms.two_stage.pricing import Pricing
from tomrl.algorithms.two_stage.tariff import Tariff
from tomrl.networks import Network
from tomrl.policies.rules import Budgeted
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.watched import Observation

_TRIAL_SHARE = 4  # Each setting is tried on so many times fewer episodes than the one that is kept.


@dataclasses.dataclass(frozen=True)
class MatchedConfig(MethodConfig):
    """A method's `Matched` class holds its defaults for when none of its `knobs` is given."""

    matched: bool = True

    knobs: ClassVar[tuple[str, ...]] = ()


class MatchingState(NamedTuple):
    inner: Any
    basis: Basis
    classifier: Network
    rule: Array  # Its blend and its switch, or empty.
    share: Array


class Matching(BuiltIn):
    inner: Algorithm
    check: Check
    rules: Array  # [setting, ·]
    episodes: int = struct.field(pytree_node=False)
    explorers: int = struct.field(pytree_node=False)
    companions: int = struct.field(pytree_node=False)
    reference_episodes: int = struct.field(pytree_node=False)

    @property
    def actor(self) -> Budgeted:
        return Budgeted(self.inner.hand_over())

    @property
    def shares_batches(self) -> bool:  # type: ignore[override]
        return self.inner.shares_batches

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> MatchingState:
        inner = self.inner.init(key, example, compliant)
        basis, classifier = self.check.estimator.init(compliant, jax.random.fold_in(key, 1))
        return MatchingState(inner, basis, classifier, self.rules[0], jnp.ones(()))

    def explore(
        self, state: MatchingState, observation: Observation, update: Array, key: Array
    ) -> tuple[MatchingState, Array]:
        inner, draws = self.inner.explore(state.inner, observation, update, key)
        return state._replace(inner=inner), draws

    def learn(
        self, state: MatchingState, transition: Transition, update: Array, key: Array
    ) -> MatchingState:
        return state._replace(inner=self.inner.learn(state.inner, transition, update, key))

    def finish(self, state: MatchingState, rollout: Rollout, key: Array) -> MatchingState:
        def checked(rule: Array, count: int, key: Array) -> Checked:
            params = self.deploy(state._replace(rule=rule, share=jnp.ones(())))
            return self.check(
                state.basis,
                state.classifier,
                lambda comply, key: rollout(params, comply, count, key),
                key,
            )

        if not self.episodes:
            return state
        (trial_key, last_key), rule = jax.random.split(key), self.rules[0]
        if len(self.rules) > 1:
            count = max(self.episodes // _TRIAL_SHARE, 8)
            rule = max(self.rules, key=lambda rule: checked(rule, count, trial_key).gain)
        found = checked(rule, self.episodes, last_key)
        return MatchingState(state.inner, state.basis, found.classifier, rule, found.share)

    def restrained(self, state: MatchingState, factor: Array) -> MatchingState:
        return state._replace(share=factor * state.share)

    def pace(self) -> Any:
        return self.inner.pace()

    def across(self, mesh: Mesh) -> Self:
        return self.replace(inner=self.inner.across(mesh))

    def diagnostics(self, state: MatchingState) -> dict[str, Array]:
        rule = dict(zip(("blend", "switch"), state.rule, strict=False))
        return self.inner.diagnostics(state.inner) | rule | {"deceptive_share": state.share}

    def deploy(self, state: MatchingState) -> dict[str, Any]:
        return {"inner": self.inner.deploy(state.inner), "rule": state.rule, "share": state.share}


def matched(inner: Algorithm, setup: Setup, rules: Any = ((),)) -> Algorithm:
    """`inner` held to the budget, if the flags ask for that. `rules` are blends and switches."""
    if not setup.flags["matched"]:
        return inner
    flags, task, schedule, shapes = config.read(setup)
    pricing = Pricing(
        flags._replace(budget=setup.flags["budget"]), task, schedule, Tariff(), shapes.horizon
    )
    check = Check(Estimator.create(setup), pricing, shapes.ends)
    episodes = max(inner.reference_episodes, setup.flags["reference_episodes"])
    sizes = setup.flags["refit_episodes"], inner.explorers, inner.companions, episodes
    return Matching(inner, check, jnp.asarray(np.array(rules, np.float32)), *sizes)
