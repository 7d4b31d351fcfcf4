"""What every scenario provides. All methods are pure and handle one agent; callers `vmap`."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from tomrl.evidence.divergence import Categorical, Gaussian


class Outcome(NamedTuple):
    """What one step earned."""

    reward: Array  # For training, so it may be shaped.
    score: Array  # For reports: an episode's scores sum to its return.
    success: Array  # Whether the step began at the goal.
    collision: Array


class Conditions(NamedTuple):
    """How one episode's vehicle differs from the nominal one. The first three are factors."""

    mass: Array
    drag: Array
    lag: Array
    flow: Array  # Current or wind along x and y, as a share of the vehicle's own scale.


def clock(time: Array, horizon: int) -> Array:
    """The time as network inputs, in more detail early on."""
    return jnp.stack([2 * time / horizon - 1, 2 * jnp.exp(-8 * time / horizon)])


class Scenario(Protocol):
    """A task with a private goal and a reference policy. It is a pytree of its parameters."""

    @property
    def horizon(self) -> int: ...

    @property
    def discount(self) -> Array:
        """The discount of the reported return, and of the discounted budget."""

    @property
    def state_names(self) -> tuple[str, ...]: ...

    @property
    def action_names(self) -> tuple[str, ...]: ...

    def reset(self, key: Array) -> Any: ...

    def step(self, state: Any, action: Array, key: Array) -> tuple[Any, Outcome]: ...

    def sense(self, state: Any, public: Array, time: Array) -> Any:
        """The state of a robot that measures `public` at `time` and was in `state` a step ago."""

    def public(self, state: Any) -> Array:
        """What a look shows, in physical units."""

    def reference(self, public: Array) -> Gaussian | Categorical:
        """The supervisor's policy π^S."""

    def limit(self, action: Array) -> Array:
        """The same action within its physical range."""

    def relative(self, public: Array, action: Array) -> Array:
        """The action as the vehicle feels it: a commanded heading becomes a turn."""

    def public_features(self, public: Array, time: Array) -> Array:
        """Network inputs of order one. Classifier and auditor see these and nothing else."""

    def private_features(self, state: Any) -> Array:
        """Further inputs for the actor and the critic."""


def to_draw(scenario: Scenario, public: Array, action: Array) -> Array:
    """The draw that gives this continuous action, or the nearest one that is finite."""
    reference = scenario.reference(public)
    assert isinstance(reference, Gaussian)
    # `relative` takes an angle the short way round, about a heading that is added here.
    shifted = action - reference.centre - scenario.relative(public, 0 * action)
    share = scenario.relative(public, shifted) / reference.span
    return jnp.arctanh(jnp.clip(share, -0.999999, 0.999999))
