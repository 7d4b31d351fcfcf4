"""A hazard for every age, learned from tokens by the age filter's likelihood.

The fit is expectation-maximisation. The log odds run straight over the ages unless the tokens
bend them, so a smooth law costs few parameters and a sharp edge stays sharp.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.belief import age_filter
from tomrl.belief.age_filter import Ages, Schedule
from tomrl.belief.renewal import Channel

# A second difference d in the log odds costs weight × log(1 + |d| / scale) nats. A slope is free,
# or ages at which only false tokens fall would be fused to a plateau, and valleys filled.
WEIGHT, _SCALE = 2.0, 0.3
_NEWTON_STEPS = 6
_MEMORY = 0.5  # Share of the counts that an episode of training passes on.
_EPISODES = 64


class Learned(NamedTuple):
    schedule: Schedule
    counts: Array


def flat_hazard(size: int) -> Array:
    """That of gaps uniform on 1..size."""
    return 1 / jnp.arange(size, 0, -1)


def log_likelihood(
    weights: Array, start: Ages, tokens: Array, counted: Array, channel: Channel
) -> Array:
    """Of the `counted` among `tokens[E, T]`. `weights[2, size]` are h and 1 - h."""

    def step(ages: Ages, token: Array) -> tuple[Ages, Array]:
        return age_filter.condition_ages(ages, token, weights[0], weights[1], channel)

    def one(tokens: Array, counted: Array) -> Array:
        likelihood = jax.lax.scan(step, start, tokens)[1]
        return jnp.sum(counted * jnp.log(jnp.maximum(likelihood, 1e-30)))

    return jax.vmap(one)(tokens, counted).sum()


def expected_counts(
    hazard: Array, start: Ages, tokens: Array, counted: Array, channel: Channel
) -> Array:
    """Expected looks and steps without one at each age, `[2, size]`, given `tokens[E, T]`.

    A row's first token is about the step that `start` describes. The counts are the gradient of the
    log likelihood in the log of each transition's weight, so autodiff does the backward pass.
    """

    def total(log_scale: Array) -> Array:
        weights = jnp.stack([hazard, 1 - hazard]) * jnp.exp(log_scale)
        return log_likelihood(weights, start, tokens, counted, channel)

    return jnp.maximum(jax.grad(total)(jnp.zeros((2, hazard.size))), 0.0)


def refit(hazard: Array, counts: Array, weight: Array | float = WEIGHT) -> Array:
    """The hazard that best explains `counts`, by reweighted Newton steps from `hazard`."""
    looks, visits = counts[0, :-1], counts[:, :-1].sum(axis=0)

    def step(_: Array, logit: Array) -> Array:
        chance, bend = jax.nn.sigmoid(logit), jnp.diff(logit, 2)
        size = jnp.hypot(bend, _SCALE / 6)
        stiffness = weight / (size * (_SCALE + size))
        slope = looks - visits * chance - jnp.diff(jnp.pad(stiffness * bend, 2), 2)
        move = solve_smooth(visits * chance * (1 - chance) + 1e-3, stiffness, slope)
        return jnp.clip(logit + jnp.clip(move, -1, 1), -14, 12)

    start = jnp.clip(jax.scipy.special.logit(hazard[:-1]), -14, 12)
    return jnp.append(jax.nn.sigmoid(jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)), 1.0)


def solve_smooth(diagonal: Array, stiffness: Array, target: Array) -> Array:
    """Solves (diag(`diagonal`) + Dᵀ diag(`stiffness`) D) x = `target`; D takes second differences.

    The matrix has five bands, so its factors L Δ Lᵀ take linear time. JAX has no such solver.
    """
    padded = jnp.pad(stiffness, 2)
    far, near, own = padded[:-2], padded[1:-1], padded[2:]  # Of the bends that end, turn and start.

    def factor(last: Any, row: Any) -> tuple[Any, Any]:
        ((pivot1, y1, next1, second1), (pivot2, y2, _, second2)), (a, b, c, value) = last, row
        pivot = a - next1**2 * pivot1 - second2**2 * pivot2
        y = value - next1 * y1 - second2 * y2
        now = pivot, y, (b - next1 * second1 * pivot1) / pivot, c / pivot
        return (now, last[0]), now

    def back(later: Any, row: Any) -> tuple[Any, Array]:
        x = row[1] / row[0] - row[2] * later[0] - row[3] * later[1]
        return (x, later[0]), x

    zero, bands = jnp.zeros(()), (diagonal + far + 4 * near + own, -2 * (near + own), own)
    factors = jax.lax.scan(factor, ((zero,) * 4,) * 2, (*bands, target))[1]
    return jax.lax.scan(back, (zero, zero), factors, reverse=True)[1]


class HazardBelief(struct.PyTreeNode):
    """The age filter, on a law that it refits after every episode."""

    channel: Channel
    max_gap: int = struct.field(pytree_node=False)
    lookahead: int = struct.field(pytree_node=False)

    def init(self, key: Array) -> Learned:
        schedule = age_filter.make_schedule(flat_hazard(self.max_gap), self.lookahead)
        return Learned(schedule, jnp.zeros((2, self.max_gap)))

    def reset(self, model: Learned) -> Ages:
        return age_filter.start_ages(self.max_gap, self.channel.spread)

    def step(self, model: Learned, memory: Ages, token: Array, time: Array) -> tuple[Ages, Array]:
        return age_filter.filter_step(memory, token, time, model.schedule, self.channel)

    def learn(self, model: Learned, tokens: Array, update: Array, key: Array) -> Learned:
        tokens, horizon = tokens[:_EPISODES], tokens.shape[1]

        def improve() -> Learned:
            hazard, delay = model.schedule.hazard, self.channel.delay
            counted = jnp.broadcast_to(jnp.arange(horizon) < horizon - delay, tokens.shape)
            aligned = jnp.roll(tokens, -delay, axis=1)
            fresh = expected_counts(hazard, self.reset(model), aligned, counted, self.channel)
            counts = _MEMORY * model.counts + fresh
            return Learned(age_filter.make_schedule(refit(hazard, counts), self.lookahead), counts)

        return jax.lax.cond((update % horizon == 0) & (update > 0), improve, lambda: model)
