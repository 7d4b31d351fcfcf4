"""Brax both ways. Brax is slow to import, so nothing else imports it."""

import copy
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import Env, State
from jax import Array

from tomrl.errors import InputError, unknown_name
from tomrl.evidence.distributions import Gaussian
from tomrl.scenarios import registry
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.custom.task import AnyReference, Step, Task
from tomrl.scenarios.features import feature_vector

# Brax's and MuJoCo Playground's share these words, and no base class.
_DROPPED = re.compile("Vmap|AutoReset|^EvalWrapper$")


def to_brax(scenario: str) -> Env:
    """Any scenario that `--scenario` names, as a `brax.envs.Env` without the supervisor.

    `obs` holds the public and the private features, and `info["public"]` the physical state. An
    action in -1..1 scales the reference's span about its centre, so 0 follows the patrol. On a
    finite MDP `obs` is one-hot, with the time last, and the action's largest entry is taken.
    """
    return _ScenarioEnv(registry.find(scenario).build())


def from_brax(
    env: Env,
    reference: Callable[[Array], AnyReference],
    *,
    horizon: int,
    goal: Callable[[Any, Any], Step] | None = None,
    obs_key: str | None = None,
    **fields: Any,
) -> Task:
    """A Brax environment, with its `obs` as the public state, as a `Task` with any other `fields`.

    `goal(state, next_state)` gives the private reward, by default Brax's. An episode ends when the
    environment is `done`, or when a `done` of your own says so. Actions are clipped to -1..1. Of a
    dictionary `obs`, the entry `obs_key` is public: by default `state`, or else the only one.
    """
    env = _for_one_episode(env)
    first = jax.eval_shape(env.reset, jax.random.key(0))
    public, own_done = _reader(first.obs, obs_key), fields.pop("done", None)
    if len(shape := public(first).shape) != 1:
        raise InputError(f"the Brax environment's obs has shape {shape}; it must be one vector")

    def step(state: Any, action: Array, key: Array) -> tuple[Any, Step]:
        # Brax environments may update these two in place.
        fresh = state.replace(metrics=dict(state.metrics), info=dict(state.info))
        following, over = env.step(fresh, jnp.clip(action, -1, 1)), state.done > 0
        # A wrapper's time limit is no fall.
        following = following.replace(
            done=following.done * (1 - following.info.get("truncation", 0))
        )
        earned = goal(state, following) if goal else Step(following.reward)
        score = earned.reward if earned.score is None else earned.score
        kept = jax.tree.map(
            lambda old, new: jnp.where(over, old, new).astype(old.dtype), state, following
        )
        parts = earned.reward, earned.success, score, earned.collision
        return kept, Step(*(jnp.where(over, 0, part) for part in parts))

    def done(state: Any) -> Array:
        return jnp.asarray((state.done > 0) | (own_done(state) if own_done else False))

    names: dict[str, Any] = {
        "state_names": [f"obs_{i}" for i in range(shape[0])],
        "action_names": [f"action_{i}" for i in range(env.action_size)],
    }
    functions = {"reset": env.reset, "step": step, "public": public, "done": done}
    return Task(horizon=horizon, reference=reference, **(names | functions | fields))


def _for_one_episode(env: Any) -> Any:
    """Without the wrappers that batch or restart it. A restart would hide a fall from a look."""
    if (inner := vars(env).get("env")) is None:
        return env
    if any(_DROPPED.search(kind.__name__) for kind in type(env).__mro__):
        return _for_one_episode(inner)
    kept = copy.copy(env)
    kept.env = _for_one_episode(inner)
    return kept


def _reader(obs: Any, key: str | None) -> Callable[[Any], Any]:
    if not isinstance(obs, Mapping):
        if key is not None:
            raise InputError(f"obs_key is {key!r}, and the environment's obs is no dictionary")
        return lambda state: state.obs
    name = key or (next(iter(obs)) if len(obs) == 1 else "state")
    if name not in obs:
        raise unknown_name("obs_key", name, obs)
    return lambda state: state.obs[name]


class _ScenarioEnv(Env):
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._example = jax.eval_shape(self.reset, jax.random.key(0))

    @property
    def observation_size(self) -> int:
        return int(self._example.obs.size)

    @property
    def action_size(self) -> int:
        return int(jax.eval_shape(self._scenario.reference, self._example.info["public"])[0].size)

    @property
    def backend(self) -> str:
        return "tomrl"

    def reset(self, rng: Array) -> Any:
        start_key, key = jax.random.split(rng)
        start, time, zero = self._scenario.reset(start_key), jnp.int32(0), jnp.zeros(())
        metrics = dict.fromkeys(("score", "success", "collision"), zero)
        # The key lives in `info`, which Brax's auto-reset keeps, so episodes differ in their noise.
        info = {"public": self._scenario.public(start), "key": jax.random.key_data(key)}
        return State((start, time), self._observe(start, time), zero, zero, metrics, info)

    def step(self, state: Any, action: Array) -> Any:
        (now, time), scenario = state.pipeline_state, self._scenario
        step_key, key = jax.random.split(jax.random.wrap_key_data(state.info["key"]))
        reference = scenario.reference(scenario.public(now))
        if isinstance(reference, Gaussian):
            action = reference.centre + reference.span * jnp.clip(action, -1, 1)
        else:
            action = jnp.argmax(action)[None]
        following, outcome = scenario.step(now, action, step_key)
        metrics = {
            name: jnp.float32(getattr(outcome, name)) for name in ("score", "success", "collision")
        }
        return state.replace(
            pipeline_state=(following, time + 1),
            obs=self._observe(following, time + 1),
            reward=outcome.reward,
            done=jnp.float32((time + 1 >= scenario.horizon) | scenario.done(following)),
            metrics=state.metrics | metrics,
            info=state.info
            | {"public": scenario.public(following), "key": jax.random.key_data(key)},
        )

    def _observe(self, state: Any, time: Array) -> Array:
        features = feature_vector(self._scenario, self._scenario.public(state), time)
        return jnp.append(features, self._scenario.private_features(state))
