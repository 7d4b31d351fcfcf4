"""The actor and the critics, for continuous actions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl.elementary import arcsinh
from tomrl.evidence.distributions import Categorical, Clipped, Gaussian
from tomrl.networks import apply_mlp
from tomrl.scenarios.watched import Observation

# The Gaussian whose squashed draws are closest to uniform: the prior of a plain SAC agent.
UNIFORM_STD = 0.87
ENDED = 1e6  # The time of a step after its episode's end: past every horizon.
_BOOSTED = 3.0  # No larger shift of a draw is magnified further.
_WINDOWS = (1 / 8, 2 / 8, 3 / 8, 4 / 8, 6 / 8, 1)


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


def network_inputs(observation: Observation) -> Inputs:
    """The outlook enters as b̂ and as the looks to expect within each of a few windows."""
    steps = observation.outlook.shape[-1]
    windows = np.arange(steps)[:, None] < np.ceil(np.array(_WINDOWS) * steps)
    soon = jnp.tanh(3 * observation.outlook @ windows.astype(np.float32))
    now = jnp.tanh(8 * observation.outlook[..., :1])
    inputs = [observation.features, observation.private, 2 * now - 1, 2 * soon - 1]
    vector, time = (
        jnp.concatenate(inputs, axis=-1),
        jnp.where(observation.done, ENDED, observation.step),
    )
    return with_reference(vector, observation.reference, observation.belief, time)


class ResidualActor(struct.PyTreeNode):
    """π as a residual on π^S, in its standard deviations; zero output is exact compliance.

    The Gibbs policy departs from π^S in proportion to 1/τ. Shrinking the output as b̂ rises builds
    that in, so the network's own noise is not shown to the supervisor.

    As an action nears its bound tanh flattens, and neither a shift nor the noise would move it.
    `boost` makes both grow faster there, so that full thrust is learned.
    """

    caution: Array
    boost: Array

    def __call__(self, params: Any, at: Inputs) -> Gaussian:
        output = apply_mlp(params, at.vector) / (1 + self.caution * at.belief[..., None])
        shift, stretch = jnp.split(output, 2, axis=-1)
        shift, std = 2 * at.std * shift, at.std * jnp.exp(2.5 * jnp.tanh(stretch / 2.5))
        reference: Gaussian = at.reference
        if not isinstance(reference, Clipped):
            held = _BOOSTED * jnp.tanh(shift / _BOOSTED)
            shift, std = shift + self.boost * held**3, std * (1 + self.boost * held**2)
        return reference._replace(mean=at.mean + shift, std=std)


def q_values(critics: Any, at: Inputs, draw: Array, normalised: bool = False) -> Array:
    """Q of each critic, along the first axis."""
    squash = at.reference.squash
    action = arcsinh((squash(draw) - squash(at.mean)) / (2 * at.std))
    inputs = jnp.concatenate([at.vector, action], axis=-1)
    return jnp.stack([apply_mlp(critic, inputs, normalised)[..., 0] for critic in critics])
