"""The exact filter over the age, the number of steps since the last look.

The filter's distribution α is about the earliest step of which no token can have arrived yet,
`delay - 1` steps ago. A table of look probabilities carries it forward to the present and beyond,
so a step costs the same whatever the delay.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from tomrl.belief.options import MAX_DELAY
from tomrl.belief.renewal import Channel


class Schedule(NamedTuple):
    """A gap law in the form that the filter uses. Index k - 1 stands for age k."""

    hazard: Array
    forecast: Array  # [n, k - 1]: P(a look n steps from now | age k).


class Ages(NamedTuple):
    """α, split by whether the last look's report has landed."""

    settled: Array
    pending: Array  # Ages 1..spread; empty when the delay is fixed.
    impossible: Array  # Tokens so far that the law and the channel rule out.


def make_schedule(hazard: Array, lookahead: int) -> Schedule:
    """Tabulates f(n, k), the probability of a look in n steps at age k, for `filter_step`.

    f(n, k) = h(k) f(n - 1, 1) + (1 - h(k)) f(n - 1, k + 1). The table serves any delay.

    Args:
      hazard: h(k), the probability of a look at age k, shape [K]. Its last entry is 1.
      lookahead: The length of the outlook, in steps.
    """
    chex.assert_rank(hazard, 1)

    def earlier(chance: Array, _: None) -> tuple[Array, Array]:
        return hazard * chance[0] + (1 - hazard) * jnp.roll(chance, -1), chance

    return Schedule(hazard, jax.lax.scan(earlier, hazard, length=MAX_DELAY + lookahead)[1])


def look_probability(ages: Array, hazard: Array) -> Array:
    """The belief b̂ = Σ α(k) h(k) that this step is watched.

    Args:
      ages: α(k), the probability of each age, shape [K].
      hazard: h(k), the probability of a look at age k, shape [K].
    """
    chex.assert_rank(ages, 1)
    chex.assert_equal_shape([ages, hazard])
    return jnp.dot(ages, hazard)


def start_ages(size: int, spread: int = 0) -> Ages:
    """The distribution α of the age at the start of an episode, where α(1) = 1.

    Args:
      size: The number K of ages, which is the hazard's length.
      spread: The channel's `spread`.
    """
    return Ages(jnp.zeros(size).at[0].set(1.0), jnp.zeros(spread), jnp.int32(0))


def condition_ages(
    ages: Ages, token: Array, hazard: Array, stay: Array, channel: Channel
) -> tuple[Ages, Array]:
    """Moves the distribution α of the age one step on, given that step's token.

    α′(1) ∝ P(token | look) Σ α(k) h(k), and α′(k + 1) ∝ P(token | no look) α(k) (1 - h(k)). An
    impossible token is counted and ignored, which leaves the prediction.

    Args:
      ages: α, from `start_ages` or the previous step.
      token: Whether a token arrived, a boolean scalar.
      hazard: h(k), the probability of a look at age k, shape [K].
      stay: 1 - h(k), shape [K]. It is given separately so that a fit can vary each.
      channel: How looks are reported.

    Returns:
      α′, and the probability that `token` had.
    """
    chex.assert_rank(token, 0)
    chex.assert_equal_shape([hazard, stay])
    unseen, landed, likelihood = weigh(ages, token, hazard, stay, channel)
    return unseen._replace(settled=unseen.settled + _padded(landed, hazard.size)), likelihood


def weigh(
    ages: Ages, token: Array, hazard: Array, stay: Array, channel: Channel
) -> tuple[Ages, Array, Array]:
    """α′ without the looks whose report lands now, their mass by age, and P(`token`)."""
    spread = channel.spread
    looked = look_probability(ages.settled, hazard)
    # Reports in flight, by the steps since their look, and the share of each that lands now.
    flying = jnp.concatenate([looked[None], ages.pending])
    lands = flying / jnp.arange(spread + 1, 0, -1)
    landed = jnp.sum(lands)
    if_landed = jnp.where(token, channel.hit_rate, 1 - channel.hit_rate)
    otherwise = jnp.where(token, channel.false_rate, 1 - channel.false_rate)
    unseen = ages.settled * stay
    waiting = (flying - lands)[:spread]
    likelihood = if_landed * landed + otherwise * (jnp.dot(ages.settled, stay) + jnp.sum(waiting))

    possible = likelihood > 1e-30
    scale = 1 / jnp.where(possible, likelihood, 1.0)
    if_landed = jnp.where(possible, if_landed * scale, 1.0)
    otherwise = jnp.where(possible, otherwise * scale, 1.0)
    settled = otherwise * jnp.pad(unseen[:-1], (1, 0))
    rest = Ages(settled, otherwise * waiting, ages.impossible + ~possible)
    return rest, if_landed * lands, likelihood


def filter_step(
    ages: Ages, token: Array, time: Array, schedule: Schedule, channel: Channel
) -> tuple[Ages, Array]:
    """Takes one step of the exact filter over the age.

    Args:
      ages: The distribution α of the age, from `start_ages` or the previous step.
      token: Whether a token arrived on this step, a boolean scalar.
      time: The step, counted from 0.
      schedule: The gap law, from `make_schedule`.
      channel: How looks are reported.

    Returns:
      The new α, and the outlook Σ α(k) f(n, k), shape [lookahead]. Its first entry is the belief
      b̂, and the others are the probabilities of a look on each of the next steps.
    """
    chex.assert_rank([token, time], 0)
    conditioned, _ = condition_ages(ages, token, schedule.hazard, 1 - schedule.hazard, channel)
    ages = jax.tree.map(lambda a, b: jnp.where(time >= channel.delay, a, b), conditioned, ages)
    lookahead = schedule.forecast.shape[0] - MAX_DELAY
    lag = jnp.minimum(time, channel.delay - 1)
    forecast = jax.lax.dynamic_slice_in_dim(schedule.forecast, lag, lookahead)
    return ages, forecast @ (ages.settled + _padded(ages.pending, ages.settled.size))


def present_ages(ages: Ages, time: Array, hazard: Array, delay: int) -> Array:
    """P(the age is k at step `time`), which counts in the looks that no token can yet report."""
    chance = ages.settled + _padded(ages.pending, hazard.size)
    for lag in range(delay - 1):
        older = jnp.append(look_probability(chance, hazard), (chance * (1 - hazard))[:-1])
        chance = jnp.where(lag < time, older, chance)
    return chance


def _padded(values: Array, size: int) -> Array:
    return jnp.pad(values, (0, size - values.size))
