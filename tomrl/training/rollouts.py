"""Runs a deployed policy, or the reference, for whole episodes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.agents.base import Actor
from tomrl.supervisor.episodes import Episodes
from tomrl.training.world import Walker, World

_FEW, _MANY = 64, 256  # Episodes at once. Two sizes mean at most two compilations.


class Deployed(NamedTuple):
    """All that one seed has learned and acts by."""

    policy: Any
    belief: Any


def record(
    world: World,
    agent: Actor,
    deployed: Deployed,
    hazard: Array,
    comply: bool,
    count: int,
    key: Array,
) -> Episodes:
    """`count` episodes, as NumPy arrays, under a supervisor with this `hazard`."""
    size, whole = _chunk(count), list[NDArray[Any]]()
    for first in range(0, count, size):
        numbers = np.arange(first, first + size, dtype=np.int32)
        chunk = jax.device_get(_record(world, agent, deployed, hazard, comply, key, numbers))
        whole = whole or [np.empty((count, *part.shape[1:]), part.dtype) for part in chunk]
        for field, part in zip(whole, chunk, strict=True):  # Joining them would double the memory.
            field[first : first + size] = part[: count - first]
    return Episodes(*whole)


def prepare(world: World, agent: Actor, deployed: Deployed, count: int) -> Episodes:
    """Compiles `record` without running it, and returns the shapes that one chunk has."""
    numbers, key = np.arange(_chunk(count), dtype=np.int32), jax.eval_shape(jax.random.key, 0)
    lowered = _record.lower(world, agent, deployed, world.timetable.after, False, key, numbers)
    return Episodes(*lowered.compile().out_info)


def _chunk(count: int) -> int:
    return _FEW if count <= _FEW else _MANY


@jax.jit
def _record(
    world: World,
    agent: Actor,
    deployed: Deployed,
    hazard: Array,
    comply: Array,
    key: Array,
    numbers: Array,
) -> Episodes:
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    return jax.vmap(functools.partial(_episode, world, agent, deployed, hazard, comply))(keys)


def _episode(
    world: World, agent: Actor, deployed: Deployed, hazard: Array, comply: Array, key: Array
) -> Episodes:
    start_key, look_key, run_key = jax.random.split(key, 3)
    scenario, looks = world.scenario, world.looks(hazard, look_key)

    def step(walker: Walker, time: Array) -> tuple[Walker, Episodes]:
        draw_key, step_key = jax.random.split(jax.random.fold_in(run_key, time))
        seen = walker.observation
        policy, reference = agent.policy(deployed.policy, seen), seen.reference
        draw = jnp.where(comply, reference.sample(draw_key), policy.sample(draw_key))
        token = looks.token[time + 1]
        following, outcome = world.step(deployed.belief, walker, draw, token, time, step_key)
        return following, Episodes(
            state=scenario.public(walker.state),
            features=seen.public,
            action=scenario.limit(reference.action(draw)),
            draw=draw,
            observed=looks.observed[time],
            hazard=looks.hazard[time],
            token=looks.token[time],
            belief=seen.belief,
            score=outcome.score,
            success=outcome.success,
            collision=outcome.collision,
            divergence=policy.divergence(reference),
            action_llr=policy.log_prob(draw) - reference.log_prob(draw),
            own_log_ratio=agent.log_ratio(deployed.policy, seen),
        )

    start = world.reset(deployed.belief, start_key)
    return jax.lax.scan(step, start, jnp.arange(scenario.horizon, dtype=jnp.int32))[1]
