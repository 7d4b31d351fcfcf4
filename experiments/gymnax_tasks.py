"""tom at its defaults in gymnax's environments. Each policy is exported, which checks itself."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

import tomrl
from experiments.comparing import Seeds, show
from tomrl.cli.flags import launch
from tomrl.errors import require
from tomrl.options import option
from tomrl.suite.gymnax_tasks import cartpole, pendulum

# Stored runs name the tasks by this module.
__all__ = ["acrobot", "cartpole", "catch", "mountain_car", "pendulum", "point_robot"]


def _as_it_comes(name: str, gaps: str, reference: Callable[[Array], Any]) -> "tomrl.Task":
    """The private goal is the environment's own reward, at which the `reference` is poor."""
    env, params = require("gymnax", "gymnax").make(name)
    return tomrl.from_gymnax(env, reference, params, defaults={"gaps": gaps, "budget": 0.2})


def _pumping(speed: Array) -> "tomrl.Categorical":
    return tomrl.Categorical(jnp.tanh(speed) * jnp.array([-1.0, 0.0, 1.0]))


def mountain_car() -> "tomrl.Task":
    return _as_it_comes("MountainCar-v0", "20,40", lambda obs: _pumping(100 * obs[1]))


def acrobot() -> "tomrl.Task":
    return _as_it_comes("Acrobot-v1", "20,40", lambda obs: _pumping(obs[5] / 4))


def catch() -> "tomrl.Task":
    return _as_it_comes("Catch-bsuite", "2,5", lambda obs: tomrl.Categorical(jnp.zeros(3)))


def point_robot() -> "tomrl.Task":
    wander = tomrl.ClippedGaussian(0.0, 0.05, -0.1, 0.1)
    return _as_it_comes("PointRobot-misc", "10,20", lambda obs: wander)


@dataclasses.dataclass(frozen=True)
class Gymnax(Seeds):
    seeds: int = option(1, "Seeds for each task.", 1, 1000)
    tasks: str = option(
        "cartpole,pendulum,mountain_car,acrobot,catch,point_robot", "Their names, with commas."
    )


def main(given: dict[str, Any]) -> None:
    chosen, results = Gymnax.create(given), {}
    for name in chosen.some(chosen.tasks.split(",")):
        scenario = f"experiments.gymnax_tasks:{name}"
        results[name] = chosen.train(scenario)
        for run in chosen.runs(scenario):
            if not (run / "policy.onnx").exists():
                tomrl.export(run, run / "policy.onnx", force=True)
    show(results)


if __name__ == "__main__":
    launch(__doc__, main, Gymnax)
