"""A user's scenario, written as a few pure JAX functions."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike


class Reference(NamedTuple):
    """The supervisor's policy at one state: `centre + span * tanh(u)`, with u normal of `std`."""

    centre: ArrayLike
    span: ArrayLike
    std: ArrayLike


class SquashedGaussian(NamedTuple):
    """What SAC trains: tanh of a normal draw of that `mean` and `std`, scaled to `low..high`."""

    mean: ArrayLike
    std: ArrayLike
    low: ArrayLike
    high: ArrayLike


class ClippedGaussian(NamedTuple):
    """A noisy controller, or what PPO trains: a normal draw, clipped to `low..high`."""

    mean: ArrayLike
    std: ArrayLike
    low: ArrayLike
    high: ArrayLike


class Categorical(NamedTuple):
    """One whole number from 0, drawn with the softmax of `logits`. `step` gets it as a scalar."""

    logits: ArrayLike


AnyReference = Reference | SquashedGaussian | ClippedGaussian | Categorical


class Step(NamedTuple):
    """What one step earned. `score` is what reports sum; by default it is the training `reward`."""

    reward: ArrayLike
    success: ArrayLike = False
    score: ArrayLike | None = None
    collision: ArrayLike = False


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """Every function handles one agent. `docs/custom.md` describes each field."""

    horizon: int
    state_names: Sequence[str]
    action_names: Sequence[str]
    reset: Callable[[Array], Any]
    step: Callable[[Any, Array, Array], tuple[Any, Step]]
    public: Callable[[Any], Array]
    reference: Callable[[Array], AnyReference]
    private: Callable[[Any], Array] | None = None
    sense: Callable[[Any, Array], Any] | None = None
    reached: Callable[[Any], Array] | None = None
    done: Callable[[Any], Array] | None = None
    discount: float = 1.0
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
