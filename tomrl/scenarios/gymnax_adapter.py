"""A gymnax environment as a `Task`. It needs nothing of gymnax but the environment's methods."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.errors import InputError
from tomrl.scenarios.custom.task import AnyReference, Categorical, Step, Task

_TRIED, _LONGEST_FIXED = 512, 256  # Episodes of random actions, and their steps.


class GymnaxState(NamedTuple):
    """The environment's own fields, such as `x` or `theta`, can be read from this as well."""

    env_state: Any
    obs: Array  # As one vector.
    done: Array

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.env_state, name)


def from_gymnax(
    env: Any,
    reference: Callable[[Array], AnyReference],
    params: Any = None,
    *,
    goal: Callable[[Any, Any], Step] | None = None,
    **task_fields: Any,
) -> Task:
    """A gymnax environment, with its `obs` as the public state, as a `Task` with any other fields.

    `goal(state, next_state)` gives the private reward, by default the environment's. An episode
    ends when the environment terminates, or when a `done` of your own says so. `horizon` is by
    default the environment's time limit, or the length of its episodes if that is fixed.
    """
    if not hasattr(env, "step_env"):
        kind = type(env).__name__
        raise InputError(f"env is a {kind}; it must be the first of what gymnax.make returns")
    params = env.default_params if params is None else params
    given = task_fields.pop("horizon", None)
    horizon = given or int(params.max_steps_in_episode)
    if horizon > params.max_steps_in_episode:
        params = params.replace(max_steps_in_episode=horizon)
    space, own_done = env.action_space(params), task_fields.pop("done", None)
    blank = jnp.zeros((), int) if hasattr(space, "n") else jnp.zeros(space.shape)

    def start(key: Array) -> GymnaxState:
        obs, env_state = env.reset(key, params)
        return GymnaxState(env_state, _vector(obs), jnp.bool_(False))

    def advance(state: GymnaxState, action: Array, key: Array) -> tuple[GymnaxState, Array]:
        return _advance(env, params, state, jnp.reshape(action, blank.shape), key)

    key = jax.random.key(0)
    first = jax.eval_shape(start, key)
    _check_actions(space, jax.eval_shape(reference, first.obs))
    # Many start a field as the number 0, and give it its real type on the first step.
    kinds = jax.tree.map(jnp.result_type, first, jax.eval_shape(advance, first, blank, key)[0])

    def typed(state: GymnaxState) -> Any:
        return jax.tree.map(lambda leaf, kind: jnp.asarray(leaf, kind), state, kinds)

    def step(state: GymnaxState, action: Array, key: Array) -> tuple[Any, Step]:
        following, reward = advance(state, action, key)
        following = typed(following)
        return following, goal(state, following) if goal else Step(jnp.reshape(reward, ()))

    fields: dict[str, Any] = {
        "state_names": [f"obs_{i}" for i in range(first.obs.size)],
        "action_names": [f"action_{i}" for i in range(blank.size)],
        "reset": lambda key: typed(start(key)),
        "step": step,
        "public": lambda state: state.obs,
        "done": lambda state: state.done | (own_done(state) if own_done else False),
    }
    task = Task(horizon=horizon, reference=reference, **(fields | task_fields))
    return task if given else dataclasses.replace(task, horizon=_length(task, space))


def _length(task: Task, space: Any) -> int:
    """Many environments end on a step of their own, long before their time limit."""

    def step(state: Any, key: Array) -> tuple[Any, Array]:
        action = space.sample(jax.random.fold_in(key, 1))
        action = jnp.ravel(action).astype(jnp.float32) if not hasattr(space, "n") else action
        following = task.step(state, action, key)[0]
        return following, task.done(following) if task.done else jnp.bool_(False)

    def episode(key: Array) -> Array:
        keys = jax.random.split(key, min(task.horizon, _LONGEST_FIXED) + 1)
        return jax.lax.scan(step, task.reset(keys[0]), keys[1:])[1]

    done = np.asarray(jax.jit(jax.vmap(episode))(jax.random.split(jax.random.key(0), _TRIED)))
    ends = done.argmax(axis=1)
    fixed = done.any(axis=1).all() and np.ptp(ends) == 0
    return max(int(ends[0]) + 1, 2) if fixed else task.horizon


def _advance(
    env: Any, params: Any, state: GymnaxState, action: Array, key: Array
) -> tuple[GymnaxState, Array]:
    """One step, and never into the restart with which `env.step` answers an end."""
    if "_env" not in vars(env):
        obs, env_state, reward, done, _ = env.step_env(key, state.env_state, action, params)
        return GymnaxState(env_state, _vector(obs), jnp.reshape(done, ()).astype(bool)), reward
    # A wrapper works only through `step`, which keeps no more of an episode's end than its `obs`.
    obs, env_state, reward, terminated, truncated, info = env.step(
        key, state.env_state, action, params
    )
    last = jax.tree.map(
        lambda old, new: jnp.where(terminated | truncated, old, new), state.env_state, env_state
    )
    return GymnaxState(last, _vector(info.get("final_observation", obs)), terminated), reward


def _vector(obs: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf).astype(jnp.float32) for leaf in jax.tree.leaves(obs)])


def _check_actions(space: Any, reference: Any) -> None:
    count, discrete = getattr(space, "n", 0), isinstance(reference, Categorical)
    if count and not (discrete and getattr(reference.logits, "shape", None) == (count,)):
        raise InputError(
            f"the environment has {count} discrete actions, so reference must return a "
            f"tomrl.Categorical with an array of {count} logits"
        )
    if discrete and not count:
        raise InputError(
            "the environment's actions are continuous, so reference must return a tomrl.Reference, "
            "SquashedGaussian or ClippedGaussian"
        )
