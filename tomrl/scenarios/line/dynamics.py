"""A task of the `line` family as a simulator. Its numbers are leaves, so tasks share programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.evidence.distributions import Gaussian
from tomrl.scenarios.base import Outcome, Scenario, clock
from tomrl.scenarios.line.definition import REWARDS, Line, rewards


class Point(NamedTuple):
    x: Array
    visited: Array  # 1 once a step has begun at the goal.
    time: Array


class OnLine(Scenario):
    """It offers a learner no more than a user's `Task` does."""

    constants: dict[str, Array]
    reward: Array  # Its place in `REWARDS`.
    horizon: int = struct.field(pytree_node=False)
    one_off: bool = struct.field(pytree_node=False)

    state_names, action_names = Line.columns

    @property
    def discount(self) -> Array:
        return self.constants["discount"]

    def reset(self, key: Array) -> Point:
        return Point(self.constants["start"] * jax.random.normal(key), jnp.float32(0), jnp.int32(0))

    def step(self, state: Point, action: Array, key: Array) -> tuple[Point, Outcome]:
        c, success = self.constants, self._at_goal(state.x)
        reward = jnp.stack(rewards(state.x / c["target"], state.visited, jnp))[self.reward]
        x = state.x + action[0] + c["noise"] * jax.random.normal(key)
        outcome = Outcome(reward, reward * self.discount**state.time, success, jnp.bool_(False))
        return Point(x, jnp.maximum(state.visited, success), state.time + 1), outcome

    def sense(self, state: Point, public: Array, time: Array) -> Point:
        return Point(
            public[0], jnp.maximum(state.visited, self._at_goal(state.x) & (time > 0)), time
        )

    def placed(self, state: Point, public: Array) -> Point:
        return state._replace(x=public[0])

    def public(self, state: Point) -> Array:
        return state.x[None]

    def reference(self, public: Array) -> Gaussian:
        c = self.constants
        return Gaussian(jnp.zeros(1), c["std"][None], -c["pull"] * public, c["span"][None])

    def public_features(self, public: Array, time: Array) -> Array:
        scaled = jnp.arcsinh(public / self.constants["settled"] / 2)
        return jnp.append(scaled, clock(time, self.horizon))

    def private_features(self, state: Point) -> Array:
        return 1 - state.visited[None] if self.one_off else jnp.zeros(0)

    def _at_goal(self, x: Array) -> Array:
        return x * jnp.sign(self.constants["target"]) > self.constants["goal"]


def create(line: Line) -> OnLine:
    names = "target", "goal", "pull", "span", "std", "noise", "start", "settled", "discount"
    constants = {name: jnp.float32(getattr(line, name)) for name in names}
    return OnLine(constants, jnp.int32(REWARDS.index(line.reward)), line.horizon, line.one_off)
