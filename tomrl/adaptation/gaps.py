"""The law of gaps behind a robot's tokens, by Bayes' rule from the law that it was trained for.

Half of the prior lies on that law. The rest lies on the uniform laws, and on one of free form that
pays for its parameters as in Schwarz's criterion. The result is the mean of the posterior, so a few
tokens leave it wider than the gaps that they show.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from numpy.typing import NDArray

from tomrl.belief import age_filter, gap_counts, hazard, laws, noisy_fit
from tomrl.belief.laws import GapLaw
from tomrl.belief.options import MAX_GAP, Tokens
from tomrl.belief.renewal import Channel, make_channel
from tomrl.scenarios.step_log import Steps

Stretches = list[NDArray[np.bool_]]  # The tokens that follow a look, up to the end of a log.

_LEAST_GAPS = 3
_ENDS = 16  # Tried for each end of a uniform law.
_RAREST = 1e-3  # Of the likeliest gap's probability.
_DOUBTED = 0.05  # The law that was trained for stands until its posterior falls below this.
_BROKEN = 2  # A last silence of so many times the longest gap is taken for a broken channel.


class Fit(NamedTuple):
    law: GapLaw
    changed: bool  # If not, the law is the one that was trained for.
    gaps: int  # On which it rests.


def fit(steps: Steps, trained: GapLaw, tokens: Tokens) -> Fit:
    stretches = _stretches(steps, tokens.delay, trained.longest)
    if (count := sum(int(each.sum()) for each in stretches)) < _LEAST_GAPS:
        return Fit(trained, False, count)
    channel = make_channel(tokens)
    free = _free_form(stretches, tokens, channel)
    ends = _ends(free, tokens.delay_spread + 1)
    uniform = [laws.uniform(low, high) for low, high in itertools.product(*ends) if low <= high]
    size = 32 * -(-max(each.longest for each in (trained, free, *uniform)) // 32)
    # A law's prior falls with the square of its width, as wide laws are many and much alike.
    widths = np.array([len(each.gaps) for each in uniform], float)
    shares = -np.log(widths) * 2 - scipy.special.logsumexp(-np.log(widths) * 2)
    prior = np.array([0.0, -len(free.gaps) * np.log(count) / 2, *shares])
    candidates = [trained, free, *uniform]
    hazards = np.array([each.hazard(size) for each in candidates], np.float32)
    rows = np.zeros((2, len(stretches), steps.token.shape[1]), bool)
    for number, stretch in enumerate(stretches):
        rows[0, number, : len(stretch)], rows[1, number, : len(stretch)] = stretch, True
    found = sum(np.float64(_likelihoods(hazards, *row, channel)) for row in rows.swapaxes(0, 1))
    posterior = scipy.special.softmax(prior + found)
    if posterior[0] > _DOUBTED:
        return Fit(trained, False, count)
    chance = posterior @ [each.dense(size) for each in candidates]
    chance[chance < _RAREST * chance.max()] = 0
    return Fit(laws.tabulated(range(1, size + 1), chance / chance.sum()), True, count)


def _stretches(steps: Steps, delay: int, longest: int) -> Stretches:
    """An episode starts as if a look had just fallen. After missing rows, a token says when."""
    found = []
    for token, heard in zip(steps.token, steps.heard, strict=True):
        edges = np.flatnonzero(np.diff(heard, prepend=False, append=False))
        for first, last in edges.reshape(-1, 2):
            own = token[first:last]
            if own.any() or not first:
                found.append(own[own.argmax() + 1 :] if first else own[delay:])
    if not found:
        return []
    between, unfinished = gap_counts.silences(_anchored(found))
    broken = unfinished > _BROKEN * between.max(initial=longest)
    return [x[: len(x) - cut] for x, cut in zip(found, broken * unfinished, strict=True)]


def _anchored(stretches: Stretches) -> Stretches:
    return [np.append(True, each) for each in stretches]


def _free_form(stretches: Stretches, tokens: Tokens, channel: Channel) -> GapLaw:
    silences = [np.minimum(each, MAX_GAP - 1) for each in gap_counts.silences(_anchored(stretches))]
    if (tokens.hit_rate, tokens.false_rate, tokens.delay_spread) == (1, 0, 0):
        return gap_counts.fit(*silences).law
    size = 32 * -(-(max(each.max() for each in silences) + 1) // 32)
    return noisy_fit.fit_law(stretches, channel, hazard.flat_hazard(size)).law


def _ends(free: GapLaw, least: int) -> list[NDArray[Any]]:
    """Candidates for a uniform law's shortest gap and for its longest."""
    offsets = np.arange(_ENDS) - _ENDS // 2
    offsets = np.round(offsets * (1 + np.abs(offsets) * (free.longest - free.shortest) / 200))
    return [np.unique(np.clip(x + offsets, least, MAX_GAP)) for x in (free.shortest, free.longest)]


@jax.jit
def _likelihoods(hazards: Array, tokens: Array, counted: Array, channel: Channel) -> Array:
    """The log likelihood of one stretch under each hazard."""
    start = age_filter.start_ages(hazards.shape[1], channel.spread)

    def one(own: Array) -> Array:
        weights = jnp.stack([own, 1 - own])
        return hazard.log_likelihood(weights, start, tokens[None], counted[None], channel)

    return jax.vmap(one)(hazards)
