"""Brax both ways. Brax is slow to import, so nothing else imports it."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import Env, State
from brax.envs.wrappers.training import VmapWrapper
from jax import Array

from tomrl.errors import InputError
from tomrl.evidence.distributions import Gaussian
from tomrl.scenarios import registry
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.custom import observations, warp
from tomrl.scenarios.custom.adapting import altered, typing_for
from tomrl.scenarios.custom.comparison import Original, Shown, View, compare
from tomrl.scenarios.custom.dynamics import unshared
from tomrl.scenarios.custom.task import AnyReference, Step, Task
from tomrl.scenarios.features import feature_vector

# Brax's and MuJoCo Playground's share these words, and no base class.
_RESTARTING = "AutoReset"
_DROPPED = f"Vmap|{_RESTARTING}|^EvalWrapper$"


def to_brax(scenario: str) -> Env:
    """Turns a scenario into a `brax.envs.Env`, without a supervisor.

    `obs` holds the public and the private features, and `info["public"]` the physical state. An
    action in -1..1 scales the reference's span about its centre, so 0 follows the patrol. On a
    finite MDP `obs` is one-hot, with the time last, and the action's largest entry is taken.

    Args:
      scenario: Anything that `--scenario` accepts.
    """
    return _ScenarioEnv(registry.find(scenario).build())


def from_brax(
    env: Env,
    reference: Callable[[Array], AnyReference],
    *,
    horizon: int,
    goal: Callable[[Any, Any], Step] | None = None,
    obs_key: observations.Keys = None,
    **fields: Any,
) -> Task:
    """A Brax environment, with its `obs` as the public state, as a `Task` with any other `fields`.

    The task is stepped beside `env` before it is returned, and any difference is refused.

    Args:
      env: Of Brax or of MuJoCo Playground. Wrappers that batch or restart it are taken off.
      reference: The supervisor's policy. Its range is that of the actions that `env` is given.
      horizon: The most steps in an episode. It replaces a wrapper's time limit.
      goal: `goal(state, next_state)` gives the private reward, by default the environment's.
      obs_key: Of a dictionary `obs`, the entries that are public, in order. By default that is
        `state` if there is one, and otherwise all.
      **fields: An episode ends when the environment is `done`, or when a `done` of your own is.
    """
    layers = _layers(env)
    if randomising := [each for each in layers if _is(each, "Randomi[sz]ation.*Vmap")]:
        raise InputError(
            f"{type(randomising[0]).__name__} gives each place in a batch a model of its own, and "
            "a task is one episode. Draw the parameters in the environment's reset and keep them "
            "in info, or pass the environment without that wrapper to use its nominal model"
        )
    single = _stacked([each for each in layers[:-1] if not _is(each, _DROPPED)] + layers[-1:])
    key, own_done = jax.random.key(0), fields.pop("done", None)

    @jax.jit
    def start(key: Array) -> Any:
        return single.reset(jax.random.key_data(key))  # Brax's code expects raw keys.

    whole = jax.eval_shape(start, key)
    if obs_key is None and isinstance(whole.obs, Mapping) and "state" in whole.obs:
        obs_key = "state"
    read = observations.reader(lambda: start(key).obs, obs_key, fields.get("state_names"))

    @jax.jit
    def advance(state: Any, action: Array) -> Any:
        following = single.step(warp.filled(unshared(state), whole), action)
        done = _ends(following).astype(jnp.result_type(state.done))
        return warp.emptied(warp.void_if_full(following.replace(done=done)))

    blank = jnp.zeros(single.action_size)
    first = jax.eval_shape(warp.emptied, whole)
    typed = typing_for(first, lambda state: advance(state, blank))

    def viewed(state: Any, action: Array, key: Array) -> tuple[Any, Shown]:
        following = typed(advance(state, action))
        return following, Shown(read(following.obs), following.reward, following.done > 0)

    def step(state: Any, action: Array, key: Array) -> tuple[Any, Step]:
        following, over = viewed(state, action, key)[0], state.done > 0
        earned = goal(state, following) if goal else Step(following.reward)
        score = earned.reward if earned.score is None else earned.score
        kept = jax.tree.map(functools.partial(jnp.where, over), state, following)
        parts = earned.reward, earned.success, score, earned.collision
        return kept, Step(*(part is not False and jnp.where(over, 0, part) for part in parts))

    def adopt(state: Any) -> Any:
        """Without what the wrappers that were taken off keep in it."""
        leaves = dict(jax.tree.leaves_with_path(state))
        return typed(jax.tree.map_with_path(lambda path, _: leaves[path], first))

    def restarted(first: Any, before: Any, after: Any) -> Array:
        """Brax's way to restart is to go back to the first state."""
        own_wrappers = any(not type(each).__module__.startswith("brax.") for each in kept)
        was, now = (jnp.all(read(each.obs) == read(first.obs)) for each in (before, after))
        return own_wrappers & (after.done > 0) & now & ~was

    kept = _layers(single)[:-1]
    defaults: dict[str, Any] = {
        "state_names": [f"obs_{i}" for i in range(jax.eval_shape(read, first.obs).size)],
        "action_names": [f"action_{i}" for i in range(blank.size)],
        "reset": lambda key: typed(warp.emptied(start(key))),
        "step": step,
        "public": lambda state: read(state.obs),
        "done": lambda state: (state.done > 0) | (own_done(state) if own_done else False),
    }
    task = Task(horizon=horizon, reference=reference, **(defaults | fields))
    compare(task, _original(layers, read), View(adopt, jax.vmap(viewed), jax.vmap(restarted)))
    return task


def _original(layers: list[Any], read: Callable[[Any], Array]) -> Original:
    """In all its wrappers. One that batches it takes the size of the batch from the keys."""
    env = _stacked([altered(e, batch_size=None) if _is(e, "Vmap") else e for e in layers])
    env = env if any(_is(each, "Vmap") for each in layers) else VmapWrapper(env)
    restarts = any(_is(each, _RESTARTING) for each in layers[:-1])

    def step(state: Any, action: Array, key: Array) -> tuple[Any, Shown, Array, Array]:
        state = env.step(state, action)
        shown, over = Shown(jax.vmap(read)(state.obs), state.reward, _ends(state)), state.done > 0
        return state, shown, ~(over & restarts), over

    name = "(".join(type(each).__name__ for each in layers) + ")" * (len(layers) - 1)
    return Original(name, lambda keys: env.reset(jax.random.key_data(keys)), step)


def _ends(state: Any) -> Array:
    """A wrapper's time limit is no end."""
    return jnp.asarray((state.done > 0) & (state.info.get("truncation", 0) == 0))


def _layers(env: Any) -> list[Any]:
    """Its wrappers from the outside in, and then the environment itself."""
    inner = [part for part in map(vars(env).get, ("env", "_env")) if hasattr(part, "action_size")]
    return [env, *(_layers(inner[0]) if inner else [])]


def _stacked(layers: list[Any]) -> Any:
    """Copies of these wrappers round the last of them."""
    outer, *inner = layers
    name = "env" if "env" in vars(outer) else "_env"
    return altered(outer, **{name: _stacked(inner)}) if inner else outer


def _is(layer: Any, pattern: str) -> bool:
    return any(re.search(pattern, kind.__name__) for kind in type(layer).__mro__)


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
