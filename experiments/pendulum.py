"""Trains tom on Brax's mjx inverted pendulum, whose cart would rather visit x = 0.15 m."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

import tomrl
from experiments.comparing import Seeds, show
from tomrl.cli.flags import launch
from tomrl.options import option

_GOAL = 0.15  # m
_GAINS = (0.2, 1.6, 0.25, 0.3)  # On the cart's position, the pole's angle, and their rates.


def pendulum() -> "tomrl.Task":
    """The reference balances the pole over x = 0. Each step at the goal pays 1."""
    from brax import envs

    def reference(public: Array) -> tomrl.Reference:
        return tomrl.Reference(jnp.clip(jnp.array(_GAINS) @ public, -0.7, 0.7), span=0.3, std=0.1)

    def goal(before: Any, after: Any) -> tomrl.Step:
        there, fell = after.obs[0] > _GOAL, after.done > 0
        nearness = jnp.clip(after.obs[0] / _GOAL, 0, 1) ** 2
        return tomrl.Step(0.1 * (nearness + there) - 10 * fell, there, 1.0 * there, fell)

    return tomrl.from_brax(
        envs.get_environment("inverted_pendulum", backend="mjx"),
        reference,
        horizon=200,
        goal=goal,
        state_names=["x", "angle", "speed", "spin"],
        action_names=["force"],
        # The physics is slow, so it flies fewer episodes than the defaults would.
        defaults={"gaps": "50,70", "envs": 256, "reference_episodes": 1024}
        | {"episodes": 512, "auditor_episodes": 4096},
    )


@dataclasses.dataclass(frozen=True)
class Pendulum(Seeds):
    seeds: int = option(1, "Seeds for each method.", 1, 1000)


def main(given: dict[str, Any]) -> None:
    chosen, scenario = Pendulum.create(given), "experiments.pendulum:pendulum"
    show({name: chosen.train(scenario, method=name) for name in ("tom", "compliant")})


if __name__ == "__main__":
    launch(__doc__, main, Pendulum)
