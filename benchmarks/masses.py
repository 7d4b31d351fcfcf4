"""A linear task that every release can train: two masses on springs, of which one is driven."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import expm

import tomrl

_DRIFT = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.3, 0], [1, -1, 0, -0.3]])
_MOVE, _PUSH = expm(0.25 * _DRIFT), np.array([0.03, 0, 0.24, 0])


def make() -> "tomrl.Task":
    """The reference damps the driven mass, and the agent is paid for where the other one is."""

    def step(x: Array, action: Array, key: Array) -> tuple[Array, tomrl.Step]:
        moved = jnp.dot(_MOVE, x) + _PUSH * action[0] + 0.02 * jax.random.normal(key, (4,))
        return moved, tomrl.Step(jnp.exp(-((x[1] - 0.5) ** 2) / 0.2))

    return tomrl.Task(
        horizon=64,
        state_names=["x0", "x1", "v0", "v1"],
        action_names=["force"],
        reset=lambda key: 0.1 * jax.random.normal(key, (4,)),
        step=step,
        public=lambda x: x,
        reference=lambda x: tomrl.Reference(-0.5 * x[:1] - x[2:3], 2.0, 0.15),
        defaults={"gaps": "12,20", "budget": 0.1},
    )
