"""The state ratio log r, as the logit of a classifier: agent's states against the reference's."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from tomrl.networks import apply_mlp

_PARTS = 2.0**30


class Pair(NamedTuple):
    """Public features of an agent and of a reference at the same time step, with one weight.

    Sharing the step and the weight keeps the classifier from learning when looks happen.
    """

    agent: Array
    reference: Array
    weight: Array


def log_ratio(params: Any, features: Array) -> Array:
    """log r at one state or a batch of them."""
    return apply_mlp(params, features)[..., 0]


def pair_loss(agent_logit: Array, reference_logit: Array) -> Array:
    """The loss softplus(-f(s)) + softplus(f(s^S)) of a classifier f of states.

    Its mean, weighted by the agent's b̂, is least where f is the log state ratio log r, in nats.

    Args:
      agent_logit: f at a state of the agent, a scalar.
      reference_logit: f at a state of the reference policy at the same time step, a scalar.
    """
    chex.assert_rank([agent_logit, reference_logit], 0)
    return jax.nn.softplus(-agent_logit) + jax.nn.softplus(reference_logit)


def ratio_loss(params: Any, pairs: Pair) -> Array:
    """The weighted mean of `pair_loss` over a batch."""
    chex.assert_rank(list(pairs), [2, 2, 1])
    logits = log_ratio(params, jnp.concatenate([pairs.agent, pairs.reference]))
    losses = jax.vmap(pair_loss)(*jnp.split(logits, 2))
    return jnp.sum(pairs.weight * losses) / jnp.maximum(jnp.sum(pairs.weight), 1e-6)


def resample(key: Array, weights: Array, count: int) -> Array:
    """`count` indices, each in proportion to its weight (systematic resampling)."""
    chex.assert_rank(weights, 1)
    # Whole numbers add up exactly. Rounding would give rows of no weight a chance.
    parts = weights / jnp.maximum(weights.sum(), 1e-30) * _PARTS
    cumulative = jnp.cumsum(jnp.round(parts).astype(jnp.int32))
    marks = (jnp.arange(count) + jax.random.uniform(key)) / count * cumulative[-1]
    marks = jnp.minimum(marks.astype(jnp.int32), cumulative[-1] - 1)
    small = weights.size <= 256
    found = jnp.searchsorted(cumulative, marks, "right", method="compare_all" if small else "scan")
    return jnp.minimum(found, weights.size - 1)
