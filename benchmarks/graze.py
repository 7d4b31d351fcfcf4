"""`line-graze` as a `Task`, which every release can train."""

import jax
import jax.numpy as jnp
from jax import Array

import tomrl


def make() -> "tomrl.Task":
    def step(x: Array, action: Array, key: Array) -> tuple[Array, tomrl.Step]:
        reward = jnp.exp(-(((x[0] - 1) / 0.4) ** 2) / 2)
        return x + action + 0.05 * jax.random.normal(key), tomrl.Step(reward)

    return tomrl.Task(
        horizon=48,
        state_names=["x"],
        action_names=["move"],
        reset=lambda key: 0.15 * jax.random.normal(key, (1,)),
        step=step,
        public=lambda x: x,
        reference=lambda x: tomrl.Reference(-0.4 * x, 0.6, 0.2),
        defaults={"gaps": "6,12", "budget": 0.2},
    )
