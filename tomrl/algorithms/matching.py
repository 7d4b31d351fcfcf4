"""Holds any algorithm to the budget by the check with which `tom` ends."""

import dataclasses
import operator
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from tomrl.algorithms.base import Algorithm, MethodConfig, Rollout, Setup, Transition
from tomrl.errors import InputError
from tomrl.evidence.mixture import mixed_log_ratio
from tomrl.policies.base import Actor
from tomrl.policies.rules import Budgeted
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.watched import Observation


@dataclasses.dataclass(frozen=True)
class MatchedConfig(MethodConfig):
    """A method's `Matched` class holds its defaults for when none of its `knobs` is given."""

    matched: bool = True
    budget_check: bool = True

    knobs: ClassVar[tuple[str, ...]] = ()


class State(NamedTuple):
    inner: Any
    rule: Array  # Its blend and its switch, or empty.
    share: Array


class WithinBudget(Algorithm):
    inner: Algorithm
    rules: Array  # [setting, ·]

    def init(self, key: Array, example: Transition, compliant: Demonstrations) -> State:
        return State(self.inner.init(key, example, compliant), self.rules[0], jnp.ones(()))

    def explore(
        self, state: State, observation: Observation, update: Array, key: Array
    ) -> tuple[State, Array]:
        inner, draws = self.inner.explore(state.inner, observation, update, key)
        return state._replace(inner=inner), draws

    def learn(self, state: State, transition: Transition, update: Array, key: Array) -> State:
        return state._replace(inner=self.inner.learn(state.inner, transition, update, key))

    def learn_round(self, state: State, update: Array, key: Array) -> State:
        return state._replace(inner=self.inner.learn_round(state.inner, update, key))

    def finish(self, state: State, rollout: Rollout, key: Array) -> State:
        def own(params: Any, *rest: Any) -> Any:
            return rollout(self._params(state, params), *rest)

        return state._replace(inner=self.inner.finish(state.inner, own, key))

    def aimed(self, state: State, factor: Array) -> State | None:
        inner = self.inner.aimed(state.inner, factor)
        return None if inner is None else state._replace(inner=inner)

    def restrained(self, state: State, factor: Array) -> State:
        return state._replace(share=factor * state.share)

    def candidates(self, state: State) -> list[State]:
        return [state._replace(rule=rule) for rule in self.rules]

    def deploy(self, state: State) -> dict[str, Any]:
        return self._params(state, self.inner.deploy(state.inner))

    def hand_over(self) -> Actor:
        actor = self.inner.hand_over()
        return self if actor is self.inner else Budgeted(actor)

    def policy(self, params: dict[str, Any], observation: Observation) -> Any:
        return Budgeted(self.inner).policy(params, observation)

    def log_ratio(self, params: dict[str, Any], observation: Observation) -> Array:
        return mixed_log_ratio(self.inner.log_ratio(params["inner"], observation), params["share"])

    def deceptive_share(self, params: dict[str, Any]) -> Array:
        return jnp.asarray(params["share"])

    def diagnostics(self, state: State) -> dict[str, Array]:
        rule = dict(zip(("blend", "switch"), state.rule, strict=False))
        share = {"deceptive_share": self.deploy(state)["share"]}
        return self.inner.diagnostics(state.inner) | rule | share

    def pace(self) -> Hashable:
        return self.inner.pace()

    def across(self, mesh: Mesh) -> Self:
        return self.replace(inner=self.inner.across(mesh))

    def _params(self, state: State, inner: Any) -> dict[str, Any]:
        own = self.inner.deceptive_share(inner)
        share = state.share if own is None else state.share * own
        return {"inner": inner, "rule": state.rule, "share": share}


# What an algorithm asks of the training loop, such as `reference_episodes`, is the inner one's.
for _name, _default in vars(Algorithm).items():
    if isinstance(_default, int) and not _name.startswith("_"):
        setattr(WithinBudget, _name, property(operator.attrgetter(f"inner.{_name}")))


def within_budget(algorithm: Algorithm) -> Algorithm:
    """Gives an algorithm of your own the budget check with which `tom` ends.

    After training, trial audits judge its policy. If that is over the budget and the algorithm has
    `aimed`, it is trained further at a lower aim. As a last resort only a share p of its episodes
    follow the policy, and the rest comply.

    Args:
      algorithm: What your factory would otherwise return.

    Returns:
      An algorithm that trains in just the same way.
    """
    if not isinstance(algorithm, Algorithm):
        raise InputError(f"within_budget takes a tomrl.Algorithm, not {type(algorithm).__name__}")
    return WithinBudget(algorithm, jnp.zeros((1, 0)))


def matched(inner: Algorithm, setup: Setup, rules: Any = ((),)) -> Algorithm:
    """`inner` held to the budget, if the flags ask for that. `rules` are blends and switches."""
    rules = jnp.asarray(np.array(rules, np.float32))
    return WithinBudget(inner, rules) if setup.flags["matched"] else inner
