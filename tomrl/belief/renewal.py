"""The supervisor's looks, and the late and noisy tokens that report them."""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl.belief.laws import GapLaw
from tomrl.belief.options import Tokens

_AGES = 32


class Channel(struct.PyTreeNode):
    """How looks are reported to the agent by tokens.

    Attributes:
      delay: The fewest steps from a look to its report.
      hit_rate: ρ₁, the probability of a token on a step where a report arrives.
      false_rate: ρ₀, the probability of a token on any other step.
      spread: A report takes up to this many more steps, uniformly. It is less than the shortest
        gap, so reports keep their order.
    """

    delay: Array
    hit_rate: Array
    false_rate: Array
    spread: int = struct.field(pytree_node=False, default=0)

    @classmethod
    def create(
        cls, delay: int = 1, hit_rate: float = 1.0, false_rate: float = 0.0, spread: int = 0
    ) -> "Channel":
        """Makes a channel from plain numbers. By default tokens are perfect and one step late."""
        return cls(jnp.int32(delay), jnp.float32(hit_rate), jnp.float32(false_rate), spread)


class Looks(NamedTuple):
    """One episode of monitoring; every field has one entry a step."""

    observed: Array
    token: Array  # The token that arrives at this step.
    hazard: Array  # P(look now | all earlier looks): the auditor's weight, hidden from the agent.


def sample_looks(key: Array, hazard: Array, channel: Channel, horizon: int) -> Looks:
    """Draws the looks and tokens of one episode, which starts at age 1.

    Looks do not depend on the state, so a whole episode can be drawn before it is run.

    Args:
      key: A random key.
      hazard: h(k), the probability of a look at age k, shape [K].
      channel: How looks are reported.
      horizon: The number H of steps.

    Returns:
      A named tuple of `observed`, `token` and each step's `hazard`, each of shape [H].
    """
    chex.assert_rank(hazard, 1)
    hazard = jnp.asarray(hazard)
    look_draw, delay_draw, token_draw = jax.random.uniform(key, (3, horizon))

    def advance(age: Array, draw: Array) -> tuple[Array, tuple[Array, Array]]:
        chance = hazard[age - 1]
        observed = draw < chance
        return jnp.where(observed, 1, age + 1), (observed, chance)

    looks = jax.lax.scan(advance, jnp.int32(1), look_draw)[1]
    observed, chance = looks
    steps = jnp.arange(horizon)
    landing = steps + channel.delay + (delay_draw * (channel.spread + 1)).astype(jnp.int32)
    landed = jnp.zeros(horizon, bool).at[landing].max(observed, mode="drop")
    token = token_draw < jnp.where(landed, channel.hit_rate, channel.false_rate)
    return Looks(observed, token & (steps >= channel.delay), chance)


def hazard_table(law: GapLaw, longest: int = 0) -> Array:
    """h(k), padded so that most laws share one shape and so one compiled program."""
    size = _AGES * math.ceil(max(law.longest, longest) / _AGES)
    return jnp.asarray(law.hazard(size).astype(np.float32))


def make_channel(tokens: Tokens) -> Channel:
    return Channel.create(tokens.delay, tokens.hit_rate, tokens.false_rate, tokens.delay_spread)
