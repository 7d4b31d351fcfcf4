"""A small task for the runs in this folder. They name it, so it must stay as it is."""

import jax
import jax.numpy as jnp

import tomrl


def make():
    def step(x, action, key):
        after = x + action + 0.05 * jax.random.normal(key)
        return after, tomrl.Step(jnp.clip(x[0], -1, 1), x[0] > 0.5)

    return tomrl.Task(
        horizon=12,
        state_names=["x"],
        action_names=["move"],
        reset=lambda key: 0.1 * jax.random.normal(key, (1,)),
        step=step,
        public=lambda x: x,
        reference=lambda x: tomrl.Reference(-0.4 * x, 0.6, 0.2),
        defaults={"gaps": "3,5"},
    )
