"""A linear model of how an agent departs from its twin, fitted by least squares.

Twins share their disturbances, so these cancel. Whatever the model fails to explain is therefore
due to the task's not being linear, and measures whether a gradient through it can be trusted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.tom.rounds import Round, Side, flat

_MEMORY = 0.9
_NEGLIGIBLE = 1e-4  # A mean square change per step, in the units of the networks' inputs.


class LinearModel(NamedTuple):
    moments: Array  # Of the departure in state and action, and of the change in the first.
    slopes: Array  # [state + action, state]
    error: Array  # The share of that change which is left unexplained, in the worst entry.

    @classmethod
    def create(cls, blank: Round) -> "LinearModel":
        states, actions = _state(blank.own).shape[-1], blank.own.action.shape[-1]
        moments = jnp.zeros((2 * states + actions,) * 2)
        return cls(moments, moments[: states + actions, :states], jnp.ones(()))

    def updated(self, seen: Round) -> "LinearModel":
        state, action = _state(seen.own) - _state(seen.twin), seen.own.action - seen.twin.action
        rows = jnp.concatenate([state[:-1], action[:-1], state[1:] - state[:-1]], axis=-1)
        rows, size = (
            flat(rows * (seen.own.running * seen.twin.running)[:-1, :, None]),
            len(self.slopes),
        )
        moments = _MEMORY * self.moments + (1 - _MEMORY) * rows.T @ rows / max(len(rows), 1)
        squares, cross = jnp.diag(moments), moments[:size, size:]
        ridge = jnp.diag(1e-5 * squares[:size] + 1e-12)
        slopes = jnp.linalg.solve(moments[:size, :size] + ridge, cross)
        unexplained = squares[size:] - jnp.sum(slopes * cross, axis=0)
        return LinearModel(moments, slopes, jnp.max(unexplained / (squares[size:] + _NEGLIGIBLE)))

    def advance(self, state: Array, action: Array) -> Array:
        """The next departure in the state, from the present one and that in the action."""
        return state + jnp.concatenate([state, action], axis=-1) @ self.slopes


def _state(side: Side) -> Array:
    """It includes whether the episode runs, as an early end is anything but linear."""
    return jnp.concatenate([side.public, side.private, side.running[..., None]], axis=-1)
