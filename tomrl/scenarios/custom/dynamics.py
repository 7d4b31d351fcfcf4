"""A `Task` as a scenario."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.interpreters import partial_eval

from tomrl.errors import InputError
from tomrl.evidence import distributions
from tomrl.evidence.distributions import Clipped, Gaussian
from tomrl.scenarios.base import Outcome, Parameter, Scenario, clock
from tomrl.scenarios.custom import placing
from tomrl.scenarios.custom.task import Categorical, ClippedGaussian, SquashedGaussian, Task
from tomrl.scenarios.state_list import StateList

_SPREAD = 0.5  # By which share a parameter may well be off, or by how much if it is 0.


class Progress(NamedTuple):
    state: Any
    public: Array
    time: Array


def unshared(state: Any) -> Any:
    """The same arrays in new containers, for code that updates a dictionary in place."""
    return jax.tree.map(lambda leaf: leaf, state)


class Custom(Scenario):
    """Its features are the public state, scaled as the reference's is."""

    centre: Array
    scale: Array
    task: Task = struct.field(pytree_node=False)
    state_list: StateList | None = None
    values: dict[str, Array] | None = None  # Of its parameters, unless they are the nominal ones.

    @classmethod
    def unscaled(cls, task: Task) -> "Custom":
        """For running a task before the scale of its states is known."""
        size = len(task.state_names)
        return cls(jnp.zeros(size), jnp.ones(size), task)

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

    @property
    def law(self) -> type:
        return type(self._example)

    @property
    def choices(self) -> int:
        example = self._example
        return 0 if isinstance(example, Gaussian) else int(example.log_probability.size)

    @property
    def listed(self) -> StateList | None:
        return self.state_list

    @property
    def ends(self) -> bool:
        return self.task.done is not None

    @property
    def has_goal(self) -> bool:
        """Whether a step's `success` depends on anything."""

        def success(state: Any, key: Array) -> Any:
            action = jnp.int32(0) if self.choices else jnp.zeros(len(self.action_names))
            return self.task.step(state, action, key)[1].success

        key = jax.random.key(0)
        traced = jax.make_jaxpr(success)(jax.eval_shape(self.task.reset, key), key)
        return any(partial_eval.dce_jaxpr(traced.jaxpr, [True])[1])

    @property
    def _example(self) -> Any:
        public = jax.ShapeDtypeStruct((len(self.state_names),), jnp.float32)
        return jax.eval_shape(self.reference, public)

    def done(self, state: Progress) -> Array:
        return jnp.bool_(self.task.done(state.state) if self.task.done else False)

    def reset(self, key: Array) -> Progress:
        state = self.task.reset(key)
        return Progress(state, jnp.float32(self.task.public(state)), jnp.int32(0))

    def step(self, state: Progress, action: Array, key: Array) -> tuple[Progress, Outcome]:
        action = action[0].astype(jnp.int32) if self.choices else action
        following, step = self.task.step(unshared(state.state), action, key, **self.values or {})
        score = jnp.float32(step.reward if step.score is None else step.score)
        outcome = Outcome(
            jnp.float32(step.reward),
            score * self.discount**state.time,
            jnp.bool_(step.success),
            jnp.bool_(step.collision),
        )
        if self.ends:
            ended = state.state, jax.tree.map(jnp.zeros_like, outcome)
            following, outcome = jax.tree.map(
                functools.partial(jnp.where, self.done(state)), ended, (following, outcome)
            )
        public = jnp.float32(self.task.public(following))
        return Progress(following, public, state.time + 1), outcome

    def sense(self, state: Progress, public: Array, time: Array) -> Progress:
        if self.task.sense is None and self.task.private is not None:
            raise InputError("to act on measured states, a Task with private needs sense too")
        sense = self.task.sense
        return Progress(
            sense(unshared(state.state), public) if sense else state.state, public, time
        )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(n, float(x), _SPREAD) for n, x in self.task.parameters.items())

    def shifted(self, shift: Array) -> "Custom":
        return self.replace(values={x.name: x.at(shift[i]) for i, x in enumerate(self.parameters)})

    def placed(self, state: Progress, public: Array) -> Progress:
        task, own = self.task, unshared(state.state)
        if task.place:
            own = task.place(own, public)
        elif sense := task.sense:
            own = placing.sensed(own, lambda old, shown: sense(unshared(old), shown), public)
        else:
            own = placing.nearest(own, task.public, public)
        return Progress(own, jnp.float32(task.public(own)), state.time)

    def public(self, state: Progress) -> Array:
        return state.public

    def reference(self, public: Array) -> Gaussian | distributions.Categorical:
        zero, given = jnp.zeros(len(self.action_names)), self.task.reference(public)
        if isinstance(given, Categorical):
            return distributions.Categorical(jax.nn.log_softmax(jnp.float32(given.logits)))
        parts = [zero + jnp.asarray(part) for part in given]
        if isinstance(given, SquashedGaussian | ClippedGaussian):
            mean, std, low, high = parts
            centre, span = (low + high) / 2, (high - low) / 2
            if isinstance(given, SquashedGaussian):
                return Gaussian(mean, std, centre, span)
            return Clipped((mean - centre) / span, std / span, centre, span)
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
