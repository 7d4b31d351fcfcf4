"""The task of the runs beside this file: a point held near 0 and paid to lie right of it."""

import jax

import tomrl


def make():
    def step(x, action, key):
        return x + action[0] + 0.05 * jax.random.normal(key), tomrl.Step(x)

    return tomrl.Task(
        horizon=12,
        state_names=["x"],
        action_names=["move"],
        reset=lambda key: 0.15 * jax.random.normal(key),
        step=step,
        public=lambda x: x[None],
        reference=lambda public: tomrl.Reference(-0.4 * public, 0.6, 0.2),
        defaults={"gaps": "3,5"},
    )
