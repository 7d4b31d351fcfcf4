"""A linear task as a simulator. Its numbers are leaves, so tasks of one shape share programs."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl.evidence.distributions import Clipped
from tomrl.scenarios.base import Outcome, Scenario, clock
from tomrl.scenarios.linear.definition import LinearTask, column_names


class Linear(Scenario):
    """Its state is x. It offers a learner no more than a user's `Task` does."""

    constants: dict[str, Array]
    horizon: int = struct.field(pytree_node=False)

    @property
    def discount(self) -> Array:
        return jnp.float32(1)

    @property
    def state_names(self) -> tuple[str, ...]:
        return column_names(*self.constants["B"].shape[-2:])[0]

    @property
    def action_names(self) -> tuple[str, ...]:
        return column_names(*self.constants["B"].shape[-2:])[1]

    @property
    def law(self) -> type:
        return Clipped

    def reset(self, key: Array) -> Array:
        return _normal(self.constants["start"], key)

    def step(self, state: Array, action: Array, key: Array) -> tuple[Array, Outcome]:
        c = self.constants
        nearer = (c["Q"] @ state) @ (2 * c["goal"] - state)  # gᵀQ g - (x - g)ᵀQ (x - g)
        reward = nearer - action @ c["R"] @ action
        success = (c["Q"] @ c["goal"]) @ (2 * state - c["goal"]) > 0
        following = c["A"] @ state + c["B"] @ action + _normal(c["disturbance"], key)
        return following, Outcome(reward, reward, success, jnp.bool_(False))

    def sense(self, state: Array, public: Array, time: Array) -> Array:
        return public

    def placed(self, state: Array, public: Array) -> Array:
        return public

    def public(self, state: Array) -> Array:
        return state

    def reference(self, public: Array) -> Clipped:
        c, limit = self.constants, self.constants["limit"]
        return Clipped(-(c["K"] @ public) / limit, c["std"] / limit, 0 * limit, limit)

    def public_features(self, public: Array, time: Array) -> Array:
        scaled = jnp.arcsinh(public / self.constants["scale"] / 2)
        return jnp.append(scaled, clock(time, self.horizon))


def _normal(root: Array, key: Array) -> Array:
    return root @ jax.random.normal(key, root.shape[:1])


def create(task: LinearTask) -> Linear:
    steady = task.steady
    values, vectors = np.linalg.eigh(task.W)  # It may be singular, and have no Cholesky factor.
    constants = {n: getattr(task, n) for n in ("A", "B", "K", "Q", "R", "goal", "std", "limit")}
    constants |= {
        "disturbance": (vectors * np.sqrt(values.clip(0))) @ vectors.T,
        "start": np.linalg.cholesky(steady),
        "scale": np.sqrt(np.diag(steady)),
    }
    return Linear({name: jnp.float32(value) for name, value in constants.items()}, task.horizon)
