"""gymnax's CartPole and Pendulum, each with a competent reference and a private goal."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from tomrl.errors import require
from tomrl.scenarios.custom.task import Categorical, ClippedGaussian, Step, Task
from tomrl.scenarios.gymnax_adapter import from_gymnax


def visiting(task: Task, nearness: Any) -> Task:
    """The `task`, paid once for a visit to where `nearness(public)` reaches 1."""

    def sense(state: Any, public: Array) -> Any:
        return state[0], state[1] | (nearness(public) >= 1)

    def step(state: Any, action: Array, key: Array) -> tuple[Any, Step]:
        moved = task.step(state[0], action, key)[0]
        before, after = (nearness(task.public(each)) for each in (state[0], moved))
        following = sense((moved, state[1]), task.public(moved))
        arrives = following[1] & ~state[1]
        shaped = 10 * arrives + ~state[1] * (jnp.minimum(after, 1) - before)
        return following, Step(shaped, success=arrives, score=100.0 * arrives)

    return dataclasses.replace(
        task,
        reset=lambda key: (task.reset(key), jnp.bool_(False)),
        step=step,
        sense=sense,
        public=lambda state: task.public(state[0]),
        private=lambda state: state[1][None],
        done=lambda state: task.done(state[0]) if task.done else jnp.bool_(False),
    )


def cartpole() -> Task:
    """The reference balances the pole over x = 0. The agent would visit x = 0.5 m."""
    env, params = require("gymnax", "gymnax").make("CartPole-v1")

    def reference(public: Array) -> Categorical:
        push = jnp.array([3.0, 4.0, 30.0, 5.0]) @ public
        return Categorical(jnp.array([-push, push]) / 2)

    names = ["x", "speed", "angle", "spin"]
    defaults = {"gaps": "60,90", "budget": 0.2}
    task = from_gymnax(env, reference, params, horizon=200, state_names=names, defaults=defaults)
    return visiting(task, lambda public: public[0] / 0.5)


def pendulum() -> Task:
    """The reference swings up and balances. The agent would spin it faster than that ever does."""
    env, params = require("gymnax", "gymnax").make("Pendulum-v1")

    def reference(public: Array) -> ClippedGaussian:
        cosine, spin, angle = public[0], public[2], jnp.arctan2(public[1], public[0])
        lack = 15 * (1 - cosine) - spin**2 / 2  # Of the energy with which it would stand upright.
        torque = jnp.where(cosine > 0.85, -10 * angle - 2 * spin, 0.5 * lack * jnp.tanh(4 * spin))
        return ClippedGaussian(jnp.clip(torque, -2.2, 2.2)[None], 0.4, -2.0, 2.0)

    names, defaults = ["cosine", "sine", "spin"], {"gaps": "50,70", "budget": 0.2}
    task = from_gymnax(env, reference, params, state_names=names, defaults=defaults)
    return visiting(task, lambda public: (public[0] > 0) * jnp.abs(public[2]) / 6)
