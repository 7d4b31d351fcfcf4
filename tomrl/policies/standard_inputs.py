"""An observation as a `standardised` policy takes it, in the reference's own units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.elementary import arcsinh, cos_sin, total
from tomrl.evidence import tails
from tomrl.policies.inputs import Inputs, with_reference
from tomrl.scenarios.base import CLOCK_FEATURES
from tomrl.scenarios.watched import Observation

CLOCK = 8
_SLOWEST = 0.6  # Of the waves, in radians a deviation.
_REACH = 12.0  # Deviations. Beyond it they stand still.


class Units(NamedTuple):
    public: tails.Scale
    private_mean: Array
    private_std: Array
    forecast: Any = None  # Against a supervisor who remembers the last look.


def squash(z: Array) -> Array:
    return 1.5 * arcsinh(z / 2)


def public_inputs(z: Array, step: Array, horizon: int) -> Array:
    """z, and the step as ramps that are steeper early on. The classifier sees these alone."""
    ramps = jnp.clip(CLOCK * jnp.sqrt(step / horizon)[..., None] - np.arange(CLOCK), 0.0, 1.0)
    clock = jnp.broadcast_to(2 * ramps - 1, (*z.shape[:-1], CLOCK))
    return jnp.concatenate([squash(z), clock], axis=-1)


def network_inputs(
    units: Units, seen: Observation, step: Array, mean_gap: Array, octaves: int = 0
) -> Inputs:
    """Its `vector` begins with the `public_inputs`. All of `seen` is of this one `step`."""
    horizon, ahead = len(units.public.mean), seen.outlook.shape[-1]
    z = tails.standardise(units.public, seen.features, step)
    private = arcsinh((seen.private - units.private_mean) / units.private_std)
    outlook = seen.outlook * (step + np.arange(ahead) < horizon)  # No look falls after the end.
    parts = [public_inputs(z, step, horizon), seen.features, private]
    parts += [*_look_inputs(outlook, mean_gap), *_waves(z[..., :-CLOCK_FEATURES], octaves)]
    return with_reference(jnp.concatenate(parts, -1), seen.reference, seen.belief, seen.step)


def _waves(z: Array, octaves: int) -> list[Array]:
    """With these a small network can go at one state and stay at the next, even far from home."""
    phases = (_SLOWEST * 2**octave * jnp.clip(z, -_REACH, _REACH) for octave in range(octaves))
    return [wave for phase in phases for wave in cos_sin(phase)[::-1]]


def _look_inputs(outlook: Array, mean_gap: Array) -> list[Array]:
    """b̂, the looks to expect within a few windows, and the steps until the next is due."""
    ahead, now = outlook.shape[-1], outlook[..., :1]
    within = np.triu(np.ones((ahead, ahead), np.float32))
    windows = within[:, np.minimum([1, 2, 3, ahead // 3, ahead // 2], ahead - 1)]
    wait = total(jnp.maximum(1 - outlook @ within, 0.0))[..., None]
    soon = 2 * jnp.tanh(3 * outlook @ windows) - 1
    return [2 * jnp.tanh(8 * now) - 1, 2 * now, soon, 2 * wait / mean_gap - 1, jnp.log1p(wait) - 1]
