"""The evidence in when episodes end: by running for longer, and by an end that is seen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tomrl.evidence.mixture import outliving

_RARE = 1e-6  # The chance that stands in for a kind of look that was never met.


class Nats(NamedTuple):
    """What a look at each step shows, besides the state and the action."""

    longer: Array  # That the episode still goes on, where the reference's would not.
    running: Array  # Under `--sees_end`: that it has not ended.
    ended: Array  # And that it has.


def lasting(running: Array, end_look: Array | None) -> Array:
    """Whether an episode still gets looks, with steps first. An end that is seen gets one more."""
    return running if end_look is None else 1 - jnp.cumsum(end_look, axis=0) + end_look


def outlasts(survival: Array) -> Array:
    """k at each step, from P(the episode lasts) for the agent and for the reference."""
    return jnp.maximum(survival[0] / jnp.maximum(survival[1], 1e-12), 1e-3)


def nats(survival: Array, looks: Array | None) -> Nats:
    """`looks[side, kind, step]` are the chances of a look at a running and at an ended episode."""
    longer = outliving(outlasts(survival))
    if looks is None:
        return Nats(longer, 0 * longer, 0 * longer)
    shares = jnp.log(looks + _RARE) - jnp.log(looks.sum(axis=1, keepdims=True) + _RARE)
    return Nats(longer, *(shares[0] - shares[1]))
