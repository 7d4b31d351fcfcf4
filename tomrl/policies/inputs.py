"""What a policy's network is given at a step, whichever features it uses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tomrl.evidence.distributions import Categorical, Clipped, Gaussian
from tomrl.scenarios.watched import Observation


class Inputs(NamedTuple):
    """An observation as the networks take it. Its `vector` begins with the public features."""

    vector: Array
    mean: Array
    std: Array
    belief: Array
    time: Array

    @property
    def reference(self) -> Any:
        return Gaussian(self.mean, self.std, jnp.zeros(()), jnp.ones(()))


class ClippedInputs(Inputs):
    __slots__ = ()

    @property
    def reference(self) -> Any:
        return Clipped(*super().reference)


class ChoiceInputs(Inputs):
    """Its `mean` is log π^S, and its `std` is empty."""

    __slots__ = ()

    @property
    def reference(self) -> Any:
        return Categorical(self.mean)


def with_reference(vector: Array, reference: Any, belief: Array, time: Array) -> Inputs:
    if isinstance(reference, Categorical):
        return ChoiceInputs(vector, reference.log_probability, vector[..., :0], belief, time)
    kind = ClippedInputs if isinstance(reference, Clipped) else Inputs
    return kind(vector, reference.mean, reference.std, belief, time)


def blinded(observation: Observation, look_rate: Array | None) -> Observation:
    """With this mean rate of looks in the place of the belief. None leaves the belief."""
    if look_rate is None:
        return observation
    rate = jnp.where(observation.done, 0.0, look_rate)[..., None]
    return observation._replace(outlook=jnp.broadcast_to(rate, observation.outlook.shape))
