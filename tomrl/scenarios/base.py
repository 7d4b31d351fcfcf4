"""What every scenario provides. All methods are pure and handle one agent; callers `vmap`."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array
from numpy.typing import NDArray

from tomrl.evidence.distributions import Categorical, Gaussian
from tomrl.scenarios.options import Variation
from tomrl.scenarios.state_list import StateList


class Outcome(NamedTuple):
    """What one step earned."""

    reward: Array  # For training, so it may be shaped.
    score: Array  # For reports: an episode's scores sum to its return.
    success: Array  # Whether the step began at the goal.
    collision: Array


class Parameter(NamedTuple):
    """A number in the dynamics that can be fitted to a robot's steps.

    It is expected to be off by about its `spread`. That is a share of a `nominal` value, whose sign
    it then keeps, or an amount if the nominal value is 0.
    """

    name: str
    nominal: float
    spread: float
    unit: str = ""

    def at(self, shift: Any, xp: Any = jnp) -> Any:
        """Its value when it is off by `shift` spreads. `xp` is NumPy or JAX's."""
        return self.nominal * xp.exp(self.spread * shift) if self.nominal else self.spread * shift

    def shift_to(self, value: float) -> float:
        return (math.log(value / self.nominal) if self.nominal else value) / self.spread


CLOCK_FEATURES = 2  # They end the public features.


def clock(time: Array, horizon: int) -> Array:
    """The time as network inputs, in more detail early on."""
    return jnp.stack([2 * time / horizon - 1, 2 * jnp.exp(-8 * time / horizon)])


class Scenario(struct.PyTreeNode):
    """A task with a private goal and a reference policy. It is a pytree of its parameters."""

    # The public features from which the others follow, by position. Evidence is read from these.
    audited: ClassVar[tuple[tuple[int, str], ...]] = ()

    if TYPE_CHECKING:

        @property
        def horizon(self) -> int: ...

        @property
        def discount(self) -> Array:
            """The discount of the reported return, and of the discounted budget."""

        @property
        def state_names(self) -> tuple[str, ...]: ...

        @property
        def action_names(self) -> tuple[str, ...]: ...

    @property
    def reference_table(self) -> Array | None:
        """log π^S[s, a], where states can be counted."""
        return None

    def compliant_states(self) -> NDArray[Any] | None:
        """The reference's chance of each state, as `[step, s]`, where states can be counted."""
        return None

    @property
    def law(self) -> type:
        """The class of what `reference` returns."""
        return Gaussian

    @property
    def choices(self) -> int:
        """How many actions there are, or 0 if they are continuous."""
        return 0

    @property
    def listed(self) -> StateList | None:
        """All its public states, if they are vectors and yet few."""
        return None

    @property
    def ends(self) -> bool:
        """Whether an episode can be `done` before the horizon."""
        return False

    def done(self, state: Any) -> Array:
        """Whether the episode is over. From then on `step` changes nothing and earns nothing."""
        return jnp.bool_(False)

    def reset(self, key: Array) -> Any:
        raise NotImplementedError

    def step(self, state: Any, action: Array, key: Array) -> tuple[Any, Outcome]:
        raise NotImplementedError

    def sense(self, state: Any, public: Array, time: Array) -> Any:
        """The state of a robot that measures `public` at `time` and was in `state` a step ago."""
        raise NotImplementedError

    def public(self, state: Any) -> Array:
        """What a look shows, in physical units."""
        raise NotImplementedError

    def reference(self, public: Array) -> Gaussian | Categorical:
        """The supervisor's policy π^S."""
        raise NotImplementedError

    def public_features(self, public: Array, time: Array) -> Array:
        """Network inputs of order one, which depend on nothing private."""
        raise NotImplementedError

    def private_features(self, state: Any) -> Array:
        """Further inputs for the actor and the critic."""
        return jnp.zeros(0)

    def reached(self, state: Any) -> Array:
        """Whether the private goal has been reached, so that nothing is left to earn."""
        return jnp.bool_(False)

    def limit(self, action: Array) -> Array:
        """The same action within its physical range."""
        return action

    def relative(self, public: Array, action: Array) -> Array:
        """The action as the vehicle feels it: a commanded heading becomes a turn."""
        return action

    def varied(self, variation: Variation) -> "Scenario":
        """Its nominal vehicle, varied so. One without a vehicle stays as it is."""
        return self

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    def shifted(self, shift: Array) -> "Scenario":
        """Its dynamics with each of the `parameters` off by so many of its spreads."""
        return self

    def placed(self, state: Any, public: Array) -> Any:
        """The state, moved to where it shows `public`. Unlike `sense`, that reaches no goal."""
        raise NotImplementedError

    def at_fence(self, public: Array, margin: Array) -> Array:
        """Whether a bridge would stop the robot here. A `margin` below 0 means its usual one."""
        return jnp.bool_(False)

    def chart(self) -> Any:
        """A coarse grid of its states, for a planner. Every robot has one."""
        raise NotImplementedError

    def check_states(self, public: NDArray[Any]) -> None:
        """Refuses measured states `[..., ·]` that are finite and yet cannot be."""


def to_draw(scenario: Scenario, public: Array, action: Array) -> Array:
    """The draw that gives this action."""
    reference = scenario.reference(public)
    if isinstance(reference, Categorical):
        return action.astype(jnp.int32)
    # `relative` takes an angle the short way round, about a heading that is added here.
    shifted = action - reference.centre - scenario.relative(public, 0 * action)
    return reference.unsquash(scenario.relative(public, shifted) / reference.span)
