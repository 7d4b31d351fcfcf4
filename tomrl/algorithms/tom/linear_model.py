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
    slopes: Array  # [state + action, ·]: the change in the state, and then any view's reading.
    error: Array  # A running mean of the share of those which is unexplained, in the worst entry.

    @classmethod
    def create(cls, blank: Round) -> "LinearModel":
        size = _state(blank.own).shape[-1] + blank.own.action.shape[-1]
        return cls(jnp.zeros((size, _rows(blank).shape[-1] - size)), jnp.ones(()))

    def updated(self, seen: Round) -> "LinearModel":
        """Fitted to this round alone. One in which an unstable task diverged would outweigh a
        hundred others."""
        rows, size = _rows(seen), len(self.slopes)
        moments = rows.T @ rows / max(len(rows), 1)
        squares, cross = jnp.diag(moments), moments[:size, size:]
        ridge = jnp.diag(1e-5 * squares[:size] + 1e-12)
        slopes = jnp.linalg.solve(moments[:size, :size] + ridge, cross)
        unexplained = squares[size:] - jnp.sum(slopes * cross, axis=0)
        worst = jnp.max(unexplained / (squares[size:] + _NEGLIGIBLE))
        # Nor does the model explain an episode that ends at another step than its twin's.
        parted = jnp.any(seen.own.running != seen.twin.running, axis=0).mean()
        error = _MEMORY * self.error + (1 - _MEMORY) * jnp.fmin(jnp.maximum(worst, parted), 1.0)
        return LinearModel(slopes, error)

    def advance(self, state: Array, action: Array) -> tuple[Array, Array]:
        """From the departures in state and action: the next in the state, and that in a reading."""
        moved = jnp.concatenate([state, action], axis=-1) @ self.slopes
        change, reading = jnp.split(moved, [state.shape[-1]], axis=-1)
        return state + change, reading


def _rows(seen: Round) -> Array:
    own, twin = seen.own, seen.twin
    state = _state(own) - _state(twin)
    parts = [state[:-1], (own.action - twin.action)[:-1], state[1:] - state[:-1]]
    if own.reading is not None:
        parts.append((own.reading - twin.reading)[:-1])
    return jnp.asarray(flat(jnp.concatenate(parts, -1) * (own.running * twin.running)[1:, :, None]))


def _state(side: Side) -> Array:
    return jnp.concatenate([side.public, side.private], axis=-1)
