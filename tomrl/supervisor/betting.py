"""A test whose false-alarm rate holds however long it watches.

It bets that some score has shifted, widened or narrowed from some look on. Under the reference
each bet is fair, so their mean is a martingale, and by Ville's inequality it ever reaches 1/α with
probability at most α (see arXiv 2210.01948).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

_SHIFTS = (0.3, 0.8, 1.5, 2.3)
# The mean and the deviation of a standard normal score, under each bet.
BETS = np.array([*((side * shift, 1) for shift in _SHIFTS for side in (1, -1)), (0, 2.5), (0, 0.4)])
_LARGEST = 12.0  # Of a score.
_EARLY_LOOKS = 4  # The prior that the change comes after n looks is (1 + n / this) ** -0.5.


class Wealth(NamedTuple):
    """After each look."""

    log: NDArray[Any]  # The log of the e-value.
    channel: NDArray[Any]  # The score, and the bet on it, that have won most.
    bet: NDArray[Any]


def rank_payoffs(samples: int) -> NDArray[np.float64]:
    """`[rank, bet]`: the log of how much likelier each bet makes a rank than chance does."""
    edges = ndtri(np.linspace(0, 1, samples + 2))[:, None]
    chance = np.diff(ndtr((edges - BETS[:, 0]) / BETS[:, 1]), axis=0)
    return np.asarray(np.log(np.maximum(chance, 1e-300) * (samples + 1)))


def on_scores(scores: NDArray[Any], count: NDArray[Any]) -> Wealth:
    """`scores[look, channel]` are standard normal. `count` numbers each episode's looks from 0."""
    return Wealth(*jax.device_get(_play(scores, count, None)))


def on_ranks(ranks: NDArray[Any], count: NDArray[Any], samples: int) -> Wealth:
    """As `on_scores`. Nothing is staked on a rank of -1."""
    payoffs = np.vstack([rank_payoffs(samples), np.zeros(len(BETS))])
    return Wealth(*jax.device_get(_play(ranks, count, payoffs)))


def _score_payoffs(score: Array) -> Array:
    score = jnp.clip(score, -_LARGEST, _LARGEST)[:, None]
    return 0.5 * (score**2 - ((score - BETS[:, 0]) / BETS[:, 1]) ** 2) - np.log(BETS[:, 1])


@jax.jit
def _play(scores: Array, counts: Array, table: Array | None) -> tuple[Array, Array, Array]:
    def look(staked: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        score, count = now
        kept = -0.5 * jnp.log1p((count + 1) / _EARLY_LOOKS)  # For a change yet to come.
        stake = kept + jnp.log(jnp.expm1(0.5 * jnp.log1p(1 / (count + _EARLY_LOOKS))))
        staked = jnp.logaddexp(jnp.where(count == 0, -jnp.inf, staked), stake)
        staked += _score_payoffs(score) if table is None else table[score]
        mean = jax.nn.logsumexp(staked) - np.log(staked.size)
        return staked, (jnp.logaddexp(mean, kept), jnp.argmax(staked))

    log, best = jax.lax.scan(look, jnp.zeros((scores.shape[1], len(BETS))), (scores, counts))[1]
    return log, best // len(BETS), best % len(BETS)
