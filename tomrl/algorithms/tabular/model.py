"""A tabular model, true or estimated, with what the agent knows of the looks in its state.

Tables run over time t, action a, state s and age k, in that order. Where looks react, the last
axis runs over the mode and then the age.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.scatter import add_at

_TRACE = 1e-14


class Model(NamedTuple):
    probability: Array  # [a, s, s′], or [a, s, n] beside `successors`.
    successors: Array | None
    reward: Array  # [a, s]
    discount: Array
    log_reference: Array  # [a, s]
    initial: Array
    watch: Array  # [t, k]: the weight of this step's evidence, h(k) when the age is known.
    reset: Array  # [t, k]: P(the next age is 1).
    after: Array | None = None  # [t, s, mode]: 1 for the mode after a look, if looks react.
    view: tuple[Array, Array] | None = None  # P(reading | state), and P(reading | action).

    def expect(self, value: Array) -> Array:
        """E value[s′, k] after each action and state."""
        if self.successors is None:
            return self.probability @ value
        return jnp.sum(self.probability[..., None] * value[self.successors], axis=2)

    def move(self, mass: Array) -> Array:
        """Where `mass[a, s, k]` is a step later."""
        if self.successors is None:
            rows = mass.shape[0] * mass.shape[1]
            return (mass.reshape(rows, -1).T @ self.probability.reshape(rows, -1)).T
        moved = self.probability[..., None] * mass[:, :, None]
        return add_at(jnp.zeros_like(mass[0]), (self.successors,), moved)

    def forward(self, mass: Array, reset: Array, after: Array | None = None) -> Array:
        """The visits `[s, k]` that follow `mass[a, s, k]`."""
        if after is not None:
            older = (mass * (1 - reset)).reshape(len(mass), *after.shape, -1)
            fresh = (mass @ reset)[..., None] * after
            aged = jnp.concatenate([fresh[..., None], older[..., :-1]], axis=-1)
            return self.move(aged.at[..., -1].add(older[..., -1]).reshape(mass.shape))
        moved = self.move(mass)
        older = moved * (1 - reset)
        return jnp.column_stack([moved @ reset, older[:, :-1]]).at[:, -1].add(older[:, -1])

    def backward(self, value: Array, reset: Array, after: Array | None = None) -> Array:
        """The mean of the next step's `value[s, k]`, as `[a, s, k]`."""
        if after is not None:
            q = self.expect(value).reshape(len(self.reward), *after.shape, -1)
            older = jnp.concatenate([q[..., 1:], q[..., -1:]], axis=-1).reshape(*q.shape[:2], -1)
            return reset * jnp.sum(q[..., 0] * after, -1, keepdims=True) + (1 - reset) * older
        older = jnp.column_stack([value[:, 1:], value[:, -1]])
        return self.expect(reset * value[:, :1] + (1 - reset) * older)

    def seen(self, visits: Array, log_policy: Array, watch: Array) -> Array:
        """The mass of each thing that the supervisor tells apart: a state, or else a reading."""
        if self.view is None:
            return visits @ watch
        looked = (visits * jnp.exp(log_policy)) @ watch
        return jnp.ravel(self.view[0].T @ (looked.T @ self.view[1]))

    def log_compliant(self) -> Array:
        """log d^S[t, s], for a supervisor who sees everything and never reacts."""

        def step(mass: Array, _: None) -> tuple[Array, Array]:
            return self.move((mass * jnp.exp(self.log_reference))[..., None])[:, 0], mass

        return jnp.log(jax.lax.scan(step, self.initial, length=len(self.watch))[1])

    @property
    def most_inertia(self) -> float:
        return math.inf


def charged(view: tuple[Array, Array], charge: Array) -> Array:
    """The mean of `charge[reading]` at each `[a, s]`."""
    return view[1] @ (view[0] @ charge.reshape(-1, view[1].shape[1])).T


class Remembering(Model):
    """For a supervisor who compares each look with the last one.

    Its last axis runs over the age k and then the last look l: 0 before the first, and after that
    1 + a S + s. The evidence is still convex, as each look is a relative entropy given (t, k, l).
    """

    __slots__ = ()

    @classmethod
    def of(cls, model: Model) -> "Remembering":
        watch, reset = (
            jnp.repeat(x, model.reward.size + 1, axis=1) for x in (model.watch, model.reset)
        )
        return cls(*model)._replace(watch=watch, reset=reset)

    def forward(self, mass: Array, reset: Array, after: Array | None = None) -> Array:
        # A trace of mass follows every possible look, so that log r is known after each.
        seen = self._after_look() * jnp.append(_TRACE, (mass @ reset).ravel() + _TRACE)
        older, lasts = self.move(mass) * (1 - reset), self.reward.size + 1
        following = jnp.hstack([seen.at[:, 0].set(0.0), older[:, :-lasts]])
        return following.at[:, -lasts:].add(older[:, -lasts:])

    def backward(self, value: Array, reset: Array, after: Array | None = None) -> Array:
        lasts = self.reward.size + 1
        seen = jnp.sum(self._after_look() * value[:, :lasts], axis=0)[1:]
        older = self.expect(jnp.hstack([value[:, lasts:], value[:, -lasts:]]))
        return reset * seen.reshape(*self.reward.shape, 1) + (1 - reset) * older

    def seen(self, visits: Array, log_policy: Array, watch: Array) -> Array:
        return visits * watch

    def log_compliant(self) -> Array:
        """log P^S(s | k, l), as `[1, s, (k, l)]`."""

        def step(mass: Array, _: None) -> tuple[Array, Array]:
            return self.move(mass * jnp.exp(self.log_reference)[..., None]), mass

        ages = self.watch.shape[1] // (self.reward.size + 1)
        chance = jax.lax.scan(step, self._after_look(), length=ages)[1]
        return jnp.log(chance.swapaxes(0, 1).reshape(1, self.initial.size, -1))

    @property
    def most_inertia(self) -> float:
        return 1.0  # All the looks together show no more than the whole path does.

    def _after_look(self) -> Array:
        """P(s | l) a step later, as `[s, l]`."""
        moves = self.expect(jnp.eye(self.initial.size, dtype=self.initial.dtype))
        return jnp.column_stack([self.initial, moves.reshape(self.reward.size, -1).T])
