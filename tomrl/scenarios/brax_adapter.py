"""Brax both ways. Brax is slow to import, so nothing else imports it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import Env, State
from jax import Array

from tomrl.errors import InputError
from tomrl.evidence.distributions import Gaussian
from tomrl.scenarios import registry
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.custom.task import Reference, Step, Task


def to_brax(scenario: str) -> Env:
    """Any scenario that `--scenario` names, as a `brax.envs.Env` without the supervisor.

    `obs` holds the public and the private features, and `info["public"]` the physical state. An
    action in -1..1 scales the reference's span about its centre, so 0 follows the patrol. On a
    finite MDP `obs` is one-hot, with the time last, and the action's largest entry is taken.
    """
    return _ScenarioEnv(registry.find(scenario).build())


def from_brax(
    env: Env,
    reference: Callable[[Array], Reference],
    *,
    horizon: int,
    goal: Callable[[Any, Any], Step] | None = None,
    **fields: Any,
) -> Task:
    """A Brax environment, with its `obs` as the public state, as a `Task` with any other `fields`.

    `goal(state, next_state)` gives the private reward, by default Brax's. Once the environment
    is `done` it stays as it is and earns nothing more. Actions are clipped to -1..1.
    """
    size = env.observation_size
    if not isinstance(size, int):
        raise InputError("the Brax environment's obs must be one vector; wrap it to make it so")

    def step(state: Any, action: Array, key: Array) -> tuple[Any, Step]:
        # Brax environments may update these two in place.
        fresh = state.replace(metrics=dict(state.metrics), info=dict(state.info))
        following, over = env.step(fresh, jnp.clip(action, -1, 1)), state.done > 0
        earned = goal(state, following) if goal else Step(following.reward)
        score = earned.reward if earned.score is None else earned.score
        kept = jax.tree.map(
            lambda old, new: jnp.where(over, old, new).astype(old.dtype), state, following
        )
        parts = earned.reward, earned.success, score, earned.collision
        return kept, Step(*(jnp.where(over, 0, part) for part in parts))

    names: dict[str, Any] = {
        "state_names": [f"obs_{i}" for i in range(size)],
        "action_names": [f"action_{i}" for i in range(env.action_size)],
    }
    functions = {"reset": env.reset, "step": step, "public": lambda state: state.obs}
    return Task(horizon=horizon, reference=reference, **(names | functions | fields))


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
            done=jnp.float32(time + 1 >= scenario.horizon),
            metrics=state.metrics | metrics,
            info=state.info
            | {"public": scenario.public(following), "key": jax.random.key_data(key)},
        )

    def _observe(self, state: Any, time: Array) -> Array:
        scenario, public = self._scenario, self._scenario.public(state)
        if (table := scenario.reference_table) is not None:
            return jnp.append(jax.nn.one_hot(public[0], len(table)), time / scenario.horizon)
        return jnp.append(scenario.public_features(public, time), scenario.private_features(state))
