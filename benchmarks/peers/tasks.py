"""The two tasks, as Brax environments and as NumPy ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env, State, Wrapper
from jax import Array

import tomrl
from benchmarks.peers.job import EPISODES, HORIZON, Clock, Job

ACTIONS = 2


class Drift(Env):
    """A linear system with as many inputs and actions as the boat."""

    action_size, backend = ACTIONS, "none"

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs

    @property
    def observation_size(self) -> int:
        return self._inputs

    def reset(self, rng: Array) -> Any:
        return State(None, jax.random.normal(rng, (self._inputs,)), jnp.zeros(()), jnp.zeros(()))

    def step(self, state: Any, action: Array) -> Any:
        following = 0.95 * jnp.roll(state.obs, ACTIONS).at[:ACTIONS].add(0.1 * action)
        return state.replace(obs=following, reward=-(following[0] ** 2))


class Scaled(Wrapper):
    def __init__(self, env: Env, scale: float) -> None:
        super().__init__(env)
        self._scale = scale

    def step(self, state: Any, action: Array) -> Any:
        state = self.env.step(state, action)
        return state.replace(reward=self._scale * state.reward)


def make(job: Job) -> Env:
    return Drift(job.inputs) if job.inputs else Scaled(tomrl.to_brax("marine"), job.scale)


class Fleet:
    """Environments behind NumPy arrays. The `clock` stands still while they are simulated."""

    def __init__(self, env: Env, count: int, seed: int, clock: Clock) -> None:
        self._count, self._rng, self._clock = count, np.random.default_rng(seed), clock
        self._reset, self._step = _compiled(env)

    def reset(self) -> Any:
        with self._clock.paused():
            keys = self._rng.integers(2**32, size=(self._count, 2), dtype=np.uint32)
            self.state, self._time = self._reset(keys), 0
            return np.array(self.state.obs)

    def step(self, actions: Any) -> tuple[Any, Any, bool]:
        """The observations, the rewards, and whether the time is up."""
        with self._clock.paused():
            self.state = self._step(self.state, np.asarray(actions, np.float32))
            self._time += 1
            return np.array(self.state.obs), np.array(self.state.reward), self._time == HORIZON

    def success(self, act: Callable[[Any], Any]) -> float:
        """The share of new episodes in which `act(observations)` reaches the goal."""
        seen, reached, over = self.reset(), np.zeros(self._count, bool), False
        while not (over or reached.all()):
            seen, _, over = self.step(act(seen))
            reached |= np.asarray(self.state.metrics["success"]) > 0
        return float(reached.mean())


def testers(env: Env, job: Job, clock: Clock) -> Fleet:
    return Fleet(env, EPISODES, job.seed + 2**20, clock)


@functools.cache
def _compiled(env: Env) -> tuple[Any, Any]:
    return jax.jit(jax.vmap(env.reset)), jax.jit(jax.vmap(env.step))
