"""Runs a deployed policy, or the reference, for whole episodes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels, threads
from tomrl.policies.base import Actor
from tomrl.scenarios.episodes import Episodes
from tomrl.scenarios.supervision import Watch
from tomrl.scenarios.watched import TimeStep, WatchedEnv

_FEW, _MANY = 64, 256  # Episodes at once. Two sizes mean at most two compilations.
_Carry = tuple[TimeStep, Any, Watch]


class Deployed(NamedTuple):
    """All that one seed has learned and acts by."""

    policy: Any
    belief: Any

    def of_seed(self, index: int) -> "Deployed":
        """From one whose arrays have a leading axis over seeds."""
        return Deployed(*jax.device_put(jax.tree.map(lambda x: np.asarray(x)[index], self)))


def record(
    env: WatchedEnv,
    actor: Actor,
    deployed: Deployed,
    hazard: Array,
    comply: bool,
    count: int,
    key: Array,
    own_ratio: bool = True,
) -> Episodes:
    """`count` episodes, as NumPy arrays, under a supervisor with this `hazard`.

    Without `own_ratio` the agent's estimate of log r is left at 0, and its network is not run.
    """
    modes = comply, own_ratio
    many = _MANY if jax.default_backend() == "cpu" else 4 * _MANY  # An accelerator has room.
    size, whole = _FEW if count <= _FEW else many, list[NDArray[Any]]()

    def fly(first: int) -> Any:
        numbers = np.arange(first, first + size, dtype=np.int32)
        return jax.device_get(_record(env, actor, deployed, hazard, modes, key, numbers))

    firsts = range(0, count, size)
    for first, chunk in zip(firsts, threads.spread(fly, firsts), strict=True):
        whole = whole or [np.empty((count, *part.shape[1:]), part.dtype) for part in chunk]
        for field, part in zip(whole, chunk, strict=True):  # Joining them would double the memory.
            field[first : first + size] = part[: count - first]
    return Episodes(*whole)


@kernels.jit
def _record(
    env: WatchedEnv,
    actor: Actor,
    deployed: Deployed,
    hazard: Array,
    modes: Any,
    key: Array,
    numbers: Array,
) -> Episodes:
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    return jax.vmap(functools.partial(_episode, env, actor, deployed, hazard, modes))(keys)


def _episode(
    env: WatchedEnv, actor: Actor, deployed: Deployed, hazard: Array, modes: Any, key: Array
) -> Episodes:
    (comply, own_ratio), (start_key, look_key, run_key) = modes, jax.random.split(key, 3)
    scenario = env.scenario

    def step(carry: _Carry, time: Array) -> tuple[_Carry, Episodes]:
        draw_key, step_key = jax.random.split(jax.random.fold_in(run_key, time))
        (timestep, memory, watch), seen = carry, carry[0].observation
        memory, own = actor.act(deployed.policy, memory, seen, draw_key)
        draw = jnp.where(comply, seen.reference.draw(draw_key), own)
        watch, look = env.look(watch, seen, draw, time)
        following, outcome = env.step(deployed.belief, timestep, draw, look.token, time, step_key)
        shows = functools.partial(actor.shows, deployed.policy, memory, seen, draw)
        log_ratio = jax.lax.cond(
            own_ratio, lambda: jnp.float32(shows().own_log_ratio), lambda: jnp.float32(0)
        )
        return (following, memory, watch), Episodes(
            state=seen.public,
            features=seen.features,
            action=scenario.limit(seen.reference.action(draw)),
            draw=draw,
            observed=look.observed,
            hazard=look.hazard,
            reading=look.reading,
            token=seen.token,
            belief=seen.belief,
            score=outcome.score,
            success=outcome.success,
            collision=outcome.collision,
            done=seen.done,
            **shows()._replace(own_log_ratio=log_ratio)._asdict(),
        )

    memory = actor.begin(deployed.policy, jax.random.fold_in(key, 3))
    start = env.reset(deployed.belief, start_key), memory, env.watch(hazard, look_key)
    return jax.lax.scan(step, start, jnp.arange(scenario.horizon, dtype=jnp.int32))[1]
