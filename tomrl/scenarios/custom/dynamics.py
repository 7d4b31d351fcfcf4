"""A `Task` as a scenario."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.errors import InputError
from tomrl.evidence.distributions import Gaussian
from tomrl.scenarios.base import Outcome, Scenario, clock
from tomrl.scenarios.custom.task import SquashedGaussian, Task


class Progress(NamedTuple):
    state: Any
    public: Array
    time: Array


class Custom(Scenario):
    """Its features are the public state, scaled as the reference's is."""

    centre: Array
    scale: Array
    task: Task = struct.field(pytree_node=False)

    @property
    def horizon(self) -> int:
        return self.task.horizon

    @property
    def discount(self) -> Array:
        return jnp.float32(self.task.discount)

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(self.task.state_names)

    @property
    def action_names(self) -> tuple[str, ...]:
        return tuple(self.task.action_names)

    def reset(self, key: Array) -> Progress:
        state = self.task.reset(key)
        return Progress(state, jnp.float32(self.task.public(state)), jnp.int32(0))

    def step(self, state: Progress, action: Array, key: Array) -> tuple[Progress, Outcome]:
        following, step = self.task.step(state.state, action, key)
        score = jnp.float32(step.reward if step.score is None else step.score)
        outcome = Outcome(
            jnp.float32(step.reward),
            score * self.discount**state.time,
            jnp.bool_(step.success),
            jnp.bool_(step.collision),
        )
        return Progress(
            following, jnp.float32(self.task.public(following)), state.time + 1
        ), outcome

    def sense(self, state: Progress, public: Array, time: Array) -> Progress:
        if self.task.sense is None and self.task.private is not None:
            raise InputError("to act on measured states, a Task with private needs sense too")
        return Progress(
            self.task.sense(state.state, public) if self.task.sense else state.state, public, time
        )

    def public(self, state: Progress) -> Array:
        return state.public

    def reference(self, public: Array) -> Gaussian:
        zero, given = jnp.zeros(len(self.action_names)), self.task.reference(public)
        parts = [zero + jnp.asarray(part) for part in given]
        if isinstance(given, SquashedGaussian):
            mean, std, low, high = parts
            return Gaussian(mean, std, (low + high) / 2, (high - low) / 2)
        centre, span, std = parts
        return Gaussian(zero, std, centre, span)

    def public_features(self, public: Array, time: Array) -> Array:
        return jnp.append(
            jnp.arcsinh((public - self.centre) / self.scale / 2), clock(time, self.horizon)
        )

    def private_features(self, state: Progress) -> Array:
        return jnp.float32(self.task.private(state.state)) if self.task.private else jnp.zeros(0)

    def reached(self, state: Progress) -> Array:
        return jnp.bool_(self.task.reached(state.state) if self.task.reached else False)
