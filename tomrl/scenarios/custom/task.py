"""A user's scenario, written as a few pure JAX functions."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike


class Reference(NamedTuple):
    """A reference policy at one state: `centre + span * tanh(u)`, with u normal about 0.

    Fields broadcast to shape [A].

    Attributes:
      centre: The action without noise, in physical units.
      span: How far any action, also the agent's, can lie from `centre`.
      std: The standard deviation of u, above 0.
    """

    centre: ArrayLike
    span: ArrayLike
    std: ArrayLike


class SquashedGaussian(NamedTuple):
    """A reference policy at one state: tanh of a normal draw, scaled to `low..high`.

    SAC trains such a policy. Fields broadcast to shape [A].

    Attributes:
      mean: The mean of the draw, before tanh.
      std: Its standard deviation, above 0.
      low: The smallest action, in physical units.
      high: The largest action.
    """

    mean: ArrayLike
    std: ArrayLike
    low: ArrayLike
    high: ArrayLike


class ClippedGaussian(NamedTuple):
    """A reference policy at one state: a normal draw, clipped to `low..high`.

    PPO trains such a policy, and a controller with noise is one. Fields broadcast to shape [A].

    Attributes:
      mean: The mean of the draw, in physical units.
      std: Its standard deviation, above 0.
      low: The smallest action, in physical units.
      high: The largest action.
    """

    mean: ArrayLike
    std: ArrayLike
    low: ArrayLike
    high: ArrayLike


class Categorical(NamedTuple):
    """A reference policy at one state, over the whole numbers from 0 to A - 1.

    The task's `step` gets the action as a scalar.

    Attributes:
      logits: Their softmax gives the probabilities. Shape [A], with A from 2 to 256.
    """

    logits: ArrayLike


AnyReference = Reference | SquashedGaussian | ClippedGaussian | Categorical


class Step(NamedTuple):
    """What one step earned. Each field is a scalar.

    Attributes:
      reward: The training reward, which may be shaped.
      success: Whether the step reached the goal.
      score: What the reported return sums; by default `reward`.
      collision: Whether the step was a collision.
    """

    reward: ArrayLike
    success: ArrayLike = False
    score: ArrayLike | None = None
    collision: ArrayLike = False


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """A scenario of your own, as pure JAX functions that each handle one agent.

    Attributes:
      horizon: The most steps in an episode, from 2 to 10,000.
      state_names: A name for each of the D entries of the public state.
      action_names: A name for each of the A entries of the action; one name if it is discrete.
      reset: `reset(key)` returns the first state, which is any pytree of arrays.
      step: `step(state, action, key)` returns the next state and a `tomrl.Step`.
      public: `public(state)` returns what a look shows, shape [D].
      reference: `reference(public)` returns the reference policy at that public state.
      private: `private(state)` returns a vector of inputs that only the agent sees.
      sense: `sense(state, public)` updates the state from a measured public state. A task with
        `private` needs it for its policy to be loaded or exported.
      reached: `reached(state)` says whether the goal is reached and nothing is left to earn.
      done: `done(state)` says whether the episode has ended.
      discount: The discount factor of the reported return.
      defaults: This task's defaults for any flags of `tomrl train`.
      parameters: Numbers in the dynamics that `tomrl.adapt` may fit, with their nominal values.
        `step` gets each as a keyword argument.
      place: `place(state, public)` moves the state to where it shows `public`. `tomrl.adapt` needs
        it only if there is no `sense`, and `public` reads a copy that `step` does not use.
    """

    horizon: int
    state_names: Sequence[str]
    action_names: Sequence[str]
    reset: Callable[[Array], Any]
    step: Callable[..., tuple[Any, Step]]
    public: Callable[[Any], Array]
    reference: Callable[[Array], AnyReference]
    private: Callable[[Any], Array] | None = None
    sense: Callable[[Any, Array], Any] | None = None
    reached: Callable[[Any], Array] | None = None
    done: Callable[[Any], Array] | None = None
    discount: float = 1.0
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    parameters: Mapping[str, float] = dataclasses.field(default_factory=dict)
    place: Callable[[Any, Array], Any] | None = None

    def __post_init__(self) -> None:
        if self.parameters and isinstance(self.parameters, Mapping) and callable(self.step):
            given = {str(name): value for name, value in self.parameters.items()}
            object.__setattr__(self, "step", functools.partial(self.step, **given))
