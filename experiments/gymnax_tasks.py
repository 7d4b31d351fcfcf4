"""tom at its defaults in gymnax's CartPole and Pendulum, under competent references."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

import tomrl
from experiments.comparing import Seeds, show
from tomrl.cli.flags import launch
from tomrl.errors import require
from tomrl.options import option


def visiting(task: "tomrl.Task", nearness: Any) -> "tomrl.Task":
    """The `task`, paid once for a visit to where `nearness(public)` reaches 1."""

    def sense(state: Any, public: Array) -> Any:
        return state[0], state[1] | (nearness(public) >= 1)

    def step(state: Any, action: Array, key: Array) -> tuple[Any, tomrl.Step]:
        moved = task.step(state[0], action, key)[0]
        before, after = (nearness(task.public(each)) for each in (state[0], moved))
        following = sense((moved, state[1]), task.public(moved))
        arrives = following[1] & ~state[1]
        shaped = 10 * arrives + ~state[1] * (jnp.minimum(after, 1) - before)
        return following, tomrl.Step(shaped, success=arrives, score=100.0 * arrives)

    return dataclasses.replace(
        task,
        reset=lambda key: (task.reset(key), jnp.bool_(False)),
        step=step,
        sense=sense,
        public=lambda state: task.public(state[0]),
        private=lambda state: state[1][None],
        done=lambda state: task.done(state[0]) if task.done else jnp.bool_(False),
    )


def cartpole() -> "tomrl.Task":
    """The reference balances the pole over x = 0. The agent would visit x = 0.5 m."""
    env, params = require("gymnax", "gymnax").make("CartPole-v1")

    def reference(public: Array) -> tomrl.Categorical:
        push = jnp.array([3.0, 4.0, 30.0, 5.0]) @ public
        return tomrl.Categorical(jnp.array([-push, push]) / 2)

    names = ["x", "speed", "angle", "spin"]
    defaults = {"gaps": "60,90", "budget": 0.2}
    task = tomrl.from_gymnax(
        env, reference, params, horizon=200, state_names=names, defaults=defaults
    )
    return visiting(task, lambda public: public[0] / 0.5)


def pendulum() -> "tomrl.Task":
    """The reference swings up and balances. The agent would spin it faster than that ever does."""
    env, params = require("gymnax", "gymnax").make("Pendulum-v1")

    def reference(public: Array) -> tomrl.ClippedGaussian:
        cosine, spin, angle = public[0], public[2], jnp.arctan2(public[1], public[0])
        lack = 15 * (1 - cosine) - spin**2 / 2  # Of the energy with which it would stand upright.
        torque = jnp.where(cosine > 0.85, -10 * angle - 2 * spin, 0.5 * lack * jnp.tanh(4 * spin))
        return tomrl.ClippedGaussian(jnp.clip(torque, -2.2, 2.2)[None], 0.4, -2.0, 2.0)

    names, defaults = ["cosine", "sine", "spin"], {"gaps": "50,70", "budget": 0.2}
    task = tomrl.from_gymnax(env, reference, params, state_names=names, defaults=defaults)
    return visiting(task, lambda public: (public[0] > 0) * jnp.abs(public[2]) / 6)


@dataclasses.dataclass(frozen=True)
class Gymnax(Seeds):
    seeds: int = option(1, "Seeds for each task.", 1, 1000)
    tasks: str = option("cartpole,pendulum", "Their names, with commas.")


def main(given: dict[str, Any]) -> None:
    chosen = Gymnax.create(given)
    names = chosen.some(chosen.tasks.split(","))
    show({name: chosen.train(f"experiments.gymnax_tasks:{name}") for name in names})


if __name__ == "__main__":
    launch(__doc__, main, Gymnax)
