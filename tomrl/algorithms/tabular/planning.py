"""Soft backward induction and occupancies on a tabular model, whether true or estimated.

Tables run over time t, action a, state s and age k, in that order. With the weighted ratio the
problem is convex in the occupancy and log r is its gradient, so `improve` is mirror descent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.losses.gibbs import gibbs_policy, gibbs_value

_LEAST_LOG_PROBABILITY = -30.0  # Keeps every action within reach of later steps.
_TINY = 1e-30


class Model(NamedTuple):
    probability: Array  # [a, s, s′], or [a, s, n] beside `successors`.
    successors: Array | None
    reward: Array  # [a, s]
    discount: Array
    log_reference: Array  # [a, s]
    initial: Array
    watch: Array  # [t, k]: the weight of this step's evidence, h(k) when the age is known.
    reset: Array  # [t, k]: P(the next age is 1).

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
        return jnp.zeros_like(mass[0]).at[self.successors].add(moved)


class Survey(NamedTuple):
    """What a policy earns and shows."""

    score: Array
    visits: Array  # [t, s, k]
    watched: Array  # [t, s]: y
    divergence: Array  # [t]: E b̂ Δ

    def signal(self, log_ratio: Array) -> Array:
        """E ψ at each step."""
        return jnp.sum(self.watched * log_ratio, axis=1) + self.divergence


def log_ratio(mass: Array, log_compliant: Array) -> Array:
    """log r[t, s] of the states in `mass[t, s]`, and 0 at a step that has none."""
    total = mass.sum(axis=1, keepdims=True)
    share = jnp.log(jnp.maximum(mass / jnp.maximum(total, _TINY), _TINY))
    return jnp.where(total > 0, share - jnp.maximum(log_compliant, jnp.log(_TINY)), 0.0)


def compliant_occupancy(model: Model) -> Array:
    """d^S[t, s]."""

    def step(mass: Array, _: None) -> tuple[Array, Array]:
        return model.move((mass * jnp.exp(model.log_reference))[..., None])[:, 0], mass

    return jax.lax.scan(step, model.initial, length=len(model.watch))[1]


def compliance(model: Model) -> Array:
    """log π^S as a policy table."""
    (horizon, ages), reference = model.watch.shape, model.log_reference[..., None]
    return jnp.broadcast_to(reference, (horizon, *reference.shape[:2], ages))


def survey(model: Model, log_policy: Array) -> Survey:
    def step(visits: Array, now: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        log_pi, watch, reset = now
        mass = visits * jnp.exp(log_pi)
        divergence = jnp.sum(mass * (log_pi - model.log_reference[..., None]) * watch)
        moved = model.move(mass)
        older = moved * (1 - reset)
        following = jnp.column_stack([moved @ reset, older[:, :-1]]).at[:, -1].add(older[:, -1])
        return following, (
            jnp.sum(mass * model.reward[..., None]),
            visits,
            visits @ watch,
            divergence,
        )

    start = jnp.zeros(log_policy.shape[2:], log_policy.dtype).at[:, 0].set(model.initial)
    earned, *rest = jax.lax.scan(step, start, (log_policy, model.watch, model.reset))[1]
    return Survey(earned @ model.discount ** jnp.arange(earned.size), *rest)


def improve(
    model: Model,
    log_policy: Array,
    log_ratio: Array,
    multiplier: Array,
    inertia: Array | float,
    floor: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The Gibbs policy against a fixed log r, and its soft value at the start.

    Leaving `log_policy` costs `inertia` × λ a nat, which makes the new policy Gibbs in an average
    of all Q so far. At zero it is a best response.
    """
    pull = inertia * multiplier

    def over_cells(function: Callable[..., Array]) -> Callable[..., Array]:
        return jax.vmap(jax.vmap(function, (1, 1, 0), -1), (1, 1, None), -2)

    def step(value: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        time, log_pi, log_r, watch, reset = now
        older = jnp.column_stack([value[:, 1:], value[:, -1]])
        q = model.expect(reset * value[:, :1] + (1 - reset) * older)
        q += model.discount**time * model.reward[..., None]
        temperature = jnp.maximum(multiplier * watch, jnp.maximum(floor, 1e-20)) + pull
        share = pull / temperature
        prior = share * log_pi + (1 - share) * model.log_reference[..., None]
        value = over_cells(gibbs_value)(q, prior, temperature) - multiplier * watch * log_r[:, None]
        least = _LEAST_LOG_PROBABILITY + model.log_reference[..., None]
        return value, jnp.maximum(over_cells(gibbs_policy)(q, prior, temperature), least)

    steps = jnp.arange(len(log_policy)), log_policy, log_ratio, model.watch, model.reset
    value, improved = jax.lax.scan(step, jnp.zeros_like(log_policy[0, 0]), steps, reverse=True)
    return improved, model.initial @ value[:, 0]


def next_inertia(
    inertia: Array, before: Survey, after: Survey, old_policy: Array, new_policy: Array
) -> Array:
    """The inertia that would have kept the last step from overshooting, or a little less than now.

    A step gains if its inertia is at least how far it moved the watched states over how far it
    moved whole paths. That ratio never exceeds the number of looks.
    """

    def distance(new: Array, old: Array) -> Array:
        return (jnp.sqrt(new) - jnp.sqrt(old)) ** 2

    states = jnp.sum(distance(after.watched, before.watched))
    paths = jnp.sum(
        after.visits[:, None] * (jnp.exp(new_policy / 2) - jnp.exp(old_policy / 2)) ** 2
    )
    needed = jnp.minimum(states / (paths + 1e-9), after.watched.sum())
    return jnp.maximum(jnp.maximum(1.5 * needed, 0.9 * inertia), 1e-3)
