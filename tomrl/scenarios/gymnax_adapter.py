"""A gymnax environment as a `Task`. It needs nothing of gymnax but the environment's methods."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.errors import InputError
from tomrl.scenarios.custom import observations, placing
from tomrl.scenarios.custom.adapting import altered, typing_for
from tomrl.scenarios.custom.comparison import Original, Shown, View, compare
from tomrl.scenarios.custom.dynamics import Custom, unshared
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
        state = self.env_state
        while not hasattr(state, name) and hasattr(state, "env_state"):  # A wrapper's.
            state = state.env_state
        return getattr(state, name)


class _Answer(NamedTuple):
    obs: Any
    env_state: Any
    reward: Array
    terminated: Array
    truncated: Array
    final_obs: Any  # Of the episode that has ended, though a wrapper may not have seen to it.


def from_gymnax(
    env: Any,
    reference: Callable[[Array], AnyReference],
    params: Any = None,
    *,
    goal: Callable[[Any, Any], Step] | None = None,
    obs_key: observations.Keys = None,
    **task_fields: Any,
) -> Task:
    """A gymnax environment, with its `obs` as the public state, as a `Task` with any other fields.

    The task is stepped beside `env` before it is returned, and any difference is refused.

    Args:
      env: The first of what `gymnax.make` returns, in any wrappers.
      reference: The supervisor's policy, from the flattened observation.
      params: The environment's parameters.
      goal: `goal(state, next_state)` gives the private reward, by default the environment's.
      obs_key: Of a dictionary `obs`, the entries that are public, in order.
      **task_fields: An episode ends when the environment terminates, or when a `done` of your own
        says so. `horizon` is by default the time limit, or the episodes' length if that is fixed.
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
    key, names = jax.random.key(0), task_fields.get("state_names")
    read = observations.reader(lambda: env.reset(key, params)[0], obs_key, names)
    own_step, endless_step = (
        functools.partial(_answer, each, params, blank.shape) for each in (env, _endless(env))
    )

    def start(key: Array) -> GymnaxState:
        obs, env_state = env.reset(key, params)
        return GymnaxState(env_state, read(obs), jnp.bool_(False))

    def advance(state: GymnaxState, action: Array, key: Array) -> tuple[GymnaxState, Array]:
        """The state is from the copy that never restarts; only `env` knows an end and its pay."""
        own = lasting = own_step(state.env_state, action, key)
        if not _is_plain(env):
            lasting = endless_step(state.env_state, action, key)
        reward = jnp.where(own.terminated, own.reward, lasting.reward)
        return GymnaxState(lasting.env_state, read(lasting.obs), own.terminated), reward

    first = jax.eval_shape(start, key)
    _check_actions(space, jax.eval_shape(reference, first.obs))
    typed = typing_for(first, lambda state: advance(state, blank, key)[0])

    def viewed(state: GymnaxState, action: Array, key: Array) -> tuple[GymnaxState, Shown]:
        following, reward = advance(state, action, key)
        following = typed(following)
        return following, Shown(following.obs, reward, following.done)

    def step(state: GymnaxState, action: Array, key: Array) -> tuple[Any, Step]:
        following, shown = viewed(state, action, key)
        return following, goal(state, following) if goal else Step(shown.reward)

    def original(state: GymnaxState, action: Array, key: Array) -> tuple[Any, Shown, Array, Array]:
        own, lasting = (each(state.env_state, action, key) for each in (own_step, endless_step))
        obs, over = read(own.obs), own.terminated | own.truncated
        last, visible = obs, ~over
        if _shapes(own.final_obs) == _shapes(own.obs):
            # Wrappers that see to the final observation make it `obs` while the episode lasts.
            last = jnp.where(over, read(own.final_obs), obs)
            visible |= jnp.all(read(lasting.final_obs) == read(lasting.obs))
        following = GymnaxState(own.env_state, obs, own.terminated)
        return following, Shown(last, own.reward, own.terminated), visible, over

    def place(state: GymnaxState, public: Array) -> GymnaxState:
        def show(env_state: Any) -> Array:
            return read(env.get_obs(env_state, params))

        moved = placing.nearest(state.env_state, show, public)
        return typed(state._replace(env_state=moved, obs=show(moved)))

    fields: dict[str, Any] = {
        "state_names": [f"obs_{i}" for i in range(first.obs.size)],
        "action_names": [f"action_{i}" for i in range(blank.size)],
        "reset": lambda key: typed(start(key)),
        "step": step,
        "public": lambda state: state.obs,
        "done": lambda state: state.done | (own_done(state) if own_done else False),
    }
    if _is_plain(env) and "sense" not in task_fields:
        with contextlib.suppress(Exception):  # Not every environment can show a given state.
            jax.eval_shape(place, first, first.obs)
            fields["place"] = place
    task = Task(horizon=horizon, reference=reference, **(fields | task_fields))
    view = View(typed, jax.vmap(viewed), jax.vmap(_restarted))
    compare(task, Original(_name(env), jax.vmap(start), jax.vmap(original)), view)
    return task if given else dataclasses.replace(task, horizon=_length(task, space))


def _is_plain(env: Any) -> bool:
    """Whether its `step` is gymnax's own, which adds only the restart to `step_env`."""
    if step := getattr(type(env), "step", None):
        return bool(step.__module__.startswith("gymnax.environments"))
    return not _inner(env)


def _inner(env: Any) -> dict[str, Any]:
    """What a wrapper wraps, by the name of its attribute."""
    return {name: part for name, part in vars(env).items() if hasattr(part, "step_env")}


def _name(env: Any) -> str:
    return type(env).__name__ + "".join(f"({_name(part)})" for part in _inner(env).values())


def _endless(env: Any) -> Any:
    """A copy in the same wrappers that reports no end, so that nothing restarts it."""

    def step_env(*arguments: Any, **named: Any) -> Any:
        obs, env_state, reward, done, info = env.step_env(*arguments, **named)
        return obs, env_state, reward, jnp.zeros_like(done), info

    inner = {name: _endless(part) for name, part in _inner(env).items()}
    return altered(env, **inner, step_env=step_env, is_truncated=lambda *_: jnp.bool_(False))


def _answer(
    env: Any, params: Any, shape: tuple[int, ...], env_state: Any, action: Array, key: Array
) -> _Answer:
    plain = _is_plain(env)
    step = env.step_env if plain else env.step
    obs, env_state, reward, *flags, info = step(
        key, unshared(env_state), jnp.reshape(action, shape), params
    )
    done, *rest = (jnp.reshape(flag, ()).astype(bool) for flag in flags)
    info = {"final_observation": obs} if plain else info
    truncated = rest[0] if rest else jnp.asarray(info.get("truncated", False))
    if not rest:  # The older form of `step` has one flag for both.
        done &= info.get("terminated", False) | ~truncated
    final_obs = info.get("final_observation")
    return _Answer(obs, env_state, jnp.reshape(reward, ()), done, truncated, final_obs)


def _shapes(obs: Any) -> Any:
    return jax.tree.structure(obs), [jnp.shape(leaf) for leaf in jax.tree.leaves(obs)]


def _restarted(first: GymnaxState, before: GymnaxState, after: GymnaxState) -> Array:
    return jnp.any(getattr(after, "time", 0) < getattr(before, "time", 0))


def _length(task: Task, space: Any) -> int:
    """Many environments end on a step of their own, long before their time limit.

    Random actions may all fail on one step that a competent policy outlasts, so both are tried.
    """
    scenario = Custom.unscaled(task)

    def step(complies: Array, state: Any, key: Array) -> tuple[Any, Array]:
        draw_key = jax.random.fold_in(key, 1)
        own = scenario.reference(state.public).sample(draw_key)
        action = jnp.where(complies, own, jnp.ravel(space.sample(draw_key)).astype(own.dtype))
        following = scenario.step(state, action, key)[0]
        return following, scenario.done(following)

    def episode(key: Array, complies: Array) -> Array:
        keys = jax.random.split(key, min(task.horizon, _LONGEST_FIXED) + 1)
        return jax.lax.scan(functools.partial(step, complies), scenario.reset(keys[0]), keys[1:])[1]

    complies = np.arange(2 * _TRIED) >= _TRIED
    keys = jax.random.split(jax.random.key(0), complies.size)
    done = np.asarray(jax.jit(jax.vmap(episode))(keys, complies))
    ends = done.argmax(axis=1)
    fixed = done.any(axis=1).all() and np.ptp(ends) == 0
    return max(int(ends[0]) + 1, 2) if fixed else task.horizon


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
