"""Soft backward induction and occupancies on a tabular model, whether true or estimated.

Tables run over time t, action a, state s and age k, in that order. With the weighted ratio the
problem is convex in the occupancy and log r is its gradient, so `improve` is mirror descent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.tabular.model import Model, charged
from tomrl.losses.gibbs import gibbs_policy, gibbs_value

_LEAST_LOG_PROBABILITY = -30.0  # Keeps every action within reach of later steps.
_TINY = 1e-30


class Survey(NamedTuple):
    """What a policy earns and shows."""

    score: Array
    visits: Array  # [t, s, k]
    watched: Array  # y, as [t, s] or with the last axis too. Under a view it is [t, reading].
    divergence: Array  # [t]: E b̂ Δ, which under a view counts for nothing.

    @property
    def looks(self) -> Array:
        """E b̂ at each step."""
        return self.watched.reshape(len(self.watched), -1).sum(axis=1)

    def signal(self, log_ratio: Array) -> Array:
        """E ψ at each step."""
        return self._replace(watched=self.watched * log_ratio).looks + self.divergence


def log_ratio(mass: Array, log_compliant: Array) -> Array:
    """log r of the states in `mass[t, s, ...]`, and 0 where it has none."""
    total = mass.sum(axis=1, keepdims=True)
    share = jnp.log(jnp.maximum(mass / jnp.maximum(total, _TINY), _TINY))
    return jnp.where(total > 0, share - jnp.maximum(log_compliant, jnp.log(_TINY)), 0.0)


def compliance(model: Model) -> Array:
    """log π^S as a policy table."""
    (horizon, ages), reference = model.watch.shape, model.log_reference[..., None]
    return jnp.broadcast_to(reference, (horizon, *reference.shape[:2], ages))


def expected(model: Model) -> tuple[Array, Array | None]:
    """The log law of what a look at the reference shows, and if looks react its E b̂[t]."""
    if model.view is None and model.after is None:
        return model.log_compliant(), None
    usual = survey(model, compliance(model))
    law = usual.watched / jnp.maximum(usual.looks[:, None], _TINY)
    return jnp.log(law), None if model.after is None else usual.looks


def survey(model: Model, log_policy: Array) -> Survey:
    def step(visits: Array, now: Any) -> tuple[Array, tuple[Array, ...]]:
        log_pi, watch, reset, after = now
        mass = visits * jnp.exp(log_pi)
        divergence = jnp.sum(mass * (log_pi - model.log_reference[..., None]) * watch)
        earned, watched = jnp.sum(mass * model.reward[..., None]), model.seen(visits, log_pi, watch)
        shown = watched, divergence * (model.view is None)
        return model.forward(mass, reset, after), (earned, visits, *shown)

    start = jnp.zeros(log_policy.shape[2:], log_policy.dtype).at[:, 0].set(model.initial)
    steps = log_policy, model.watch, model.reset, model.after
    earned, *rest = jax.lax.scan(step, start, steps)[1]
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

    def step(value: Array, now: Any) -> tuple[Array, Array]:
        time, log_pi, log_r, watch, reset, after = now
        q = model.backward(value, reset, after) + model.discount**time * model.reward[..., None]
        if model.view is None:
            price, penalty = multiplier * watch, multiplier * watch * log_r.reshape(len(value), -1)
        else:  # An action then costs only by what it shows.
            q -= multiplier * watch * charged(model.view, log_r)[..., None]
            price = penalty = jnp.zeros_like(watch)
        temperature = jnp.maximum(price, jnp.maximum(floor, 1e-20)) + pull
        share = pull / temperature
        prior = share * log_pi + (1 - share) * model.log_reference[..., None]
        value = over_cells(gibbs_value)(q, prior, temperature) - penalty
        least = _LEAST_LOG_PROBABILITY + model.log_reference[..., None]
        return value, jnp.maximum(over_cells(gibbs_policy)(q, prior, temperature), least)

    steps = (
        jnp.arange(len(log_policy)),
        log_policy,
        log_ratio,
        model.watch,
        model.reset,
        model.after,
    )
    value, improved = jax.lax.scan(step, jnp.zeros_like(log_policy[0, 0]), steps, reverse=True)
    return improved, model.initial @ value[:, 0]


def next_inertia(
    model: Model, inertia: Array, surveys: tuple[Survey, Survey], policies: tuple[Array, Array]
) -> Array:
    """The inertia that would have kept the last step from overshooting, or a little less than now.

    A step gains if its inertia is at least how far it moved the watched states over how far it
    moved whole paths. That ratio never exceeds the number of looks.
    """

    def distance(new: Array, old: Array) -> Array:
        return (jnp.sqrt(new) - jnp.sqrt(old)) ** 2

    (before, after), (old_policy, new_policy) = surveys, policies
    states = jnp.sum(distance(after.watched, before.watched))
    paths = jnp.sum(
        after.visits[:, None] * (jnp.exp(new_policy / 2) - jnp.exp(old_policy / 2)) ** 2
    )
    needed = jnp.minimum(states / (paths + 1e-9), after.watched.sum())
    return jnp.clip(jnp.maximum(1.5 * needed, 0.9 * inertia), 1e-3, model.most_inertia)
