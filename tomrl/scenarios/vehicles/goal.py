"""A private goal that latches, and what reaching it earns. Both vehicles keep score this way."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from tomrl.scenarios.base import Outcome

NOT_REACHED = -1


def arrival(
    constants: Mapping[str, Array], earlier: Array | int, distance: Array, time: Array | int
) -> Array:
    """The first step at the goal, given the `distance` to it at `time`. Step 0 starts afresh."""
    now = jnp.where(distance <= constants["goal_radius"], time, NOT_REACHED)
    return jnp.where((time > 0) & (earlier != NOT_REACHED), earlier, now).astype(jnp.int32)


def settle(
    constants: Mapping[str, Array],
    earlier: Array,
    time: Array,
    distances: tuple[Array, Array],
    collision: Array,
) -> tuple[Array, Outcome]:
    """The arrival after the step from `time`, given the distances before and after it."""
    c, (before, after), seeking = constants, distances, earlier == NOT_REACHED
    arrived = arrival(c, earlier, after, time + 1)
    shaped = c["goal_bonus"] * (arrived != NOT_REACHED) + c["progress_reward"] * (before - after)
    success = earlier == time
    score = success * c["goal_score"] * c["discount"] ** time
    return arrived, Outcome(
        seeking * shaped - c["collision_penalty"] * collision,
        score - c["collision_score"] * collision,
        success,
        collision,
    )
