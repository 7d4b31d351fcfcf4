"""The law behind tokens that are missed, false or late, by the age filter's likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.belief import age_filter, hazard, laws
from tomrl.belief.age_filter import Ages
from tomrl.belief.gap_counts import Fit, silences
from tomrl.belief.renewal import Channel

Stretches = list[NDArray[np.bool_]]  # Of tokens. No gap runs from one into the next.
Batches = list[tuple[NDArray[np.bool_], NDArray[np.bool_]]]  # Tokens, and which of them count.

_PIECE, _BATCH = 512, 4096  # The likelihood takes the log in pieces, so many steps side by side.
_RESTART = 0.3  # Each refit starts this far towards a flat law, or a rare gap once lost stays lost.
_FINAL_ROUNDS, _TRIAL_ROUNDS = 60, 12
_WEIGHTS = (hazard.WEIGHT, 0.4, 0.05)  # Of the penalty on bends in the hazard.
_FOLDS = 3
_PLENTY = 1000  # Tokens, beyond which they outweigh any of those penalties.


def fit_law(stretches: Stretches, channel: Channel, start: Array) -> Fit:
    """The law of the whole log, without gaps that it should not have shown even once."""
    steps, tokens = sum(map(len, stretches)), sum(int(each.sum()) for each in stretches)
    fitted, weight = fit_hazard(start, stretches, channel, _FINAL_ROUNDS), hazard.WEIGHT
    if tokens < _PLENTY:
        weight = _best_weight(start, stretches, channel)
        fitted = _improve(fitted, _batches(stretches), channel, 2 * _TRIAL_ROUNDS, weight)
    chance = np.array(fitted, np.float64)
    chance[: channel.spread] = 0  # The filter allows no look while a report is in flight.
    probability, gaps = chance * np.cumprod([1, *(1 - chance[:-1])]), np.arange(1, chance.size + 1)
    expected = probability * steps / (probability @ gaps)
    # False tokens mimic short gaps, so the shortest gap must stand out from their coincidences.
    false = float(channel.false_rate)
    doubt = 1 + 2 * np.sqrt(false * tokens)
    probability[: np.argmax(expected >= min(doubt, 0.1 * expected.max()))] = 0
    rare = expected < min(1.0, 0.1 * expected.max())
    # Neighbouring gaps that are rare one by one can together hold much of the mean.
    run, longer = np.cumsum(~rare), np.cumsum(expected[::-1])[::-1]
    together = np.bincount(run, expected * rare)[run]
    probability[rare & ((run == 0) | (together < 1) | (longer < 0.5))] = 0
    law = laws.tabulated(gaps.tolist(), probability / probability.sum())
    # A gap is seen as it is if both its ends gave tokens and none fell between them.
    clear = float(channel.hit_rate) ** 2 * (1 - false) ** law.mean / (1 + channel.spread)
    return Fit(law, max(clear * steps / law.mean, 2.0), {"penalty": weight})


def fit_hazard(start: Array, stretches: Stretches, channel: Channel, rounds: int) -> Array:
    fitted = (1 - _RESTART) * start + _RESTART * hazard.flat_hazard(start.size)
    if (channel.hit_rate, channel.false_rate, channel.spread) != (1, 0, 0):
        return _improve(fitted, _batches(stretches), channel, rounds, hazard.WEIGHT)
    # Perfect tokens show the counts, which then need no filter.
    between, unfinished = silences(stretches)
    looks, waits = (
        np.bincount(np.minimum(steps, start.size), minlength=start.size + 1)[1:]
        for steps in (between, np.append(between - 1, unfinished))
    )
    counts = np.stack([looks, np.cumsum(waits[::-1])[::-1]]).astype(np.float32)
    for _ in range(rounds):
        fitted = _refit(fitted, counts, hazard.WEIGHT)
    return fitted


def _best_weight(start: Array, stretches: Stretches, channel: Channel) -> float:
    """The one under which each part of the log is likeliest, given a fit to the other parts."""
    folds: list[Stretches] = [[] for _ in range(_FOLDS)]
    for number, stretch in enumerate(stretches):
        parts = np.array_split(stretch, _FOLDS) if len(stretches) < _FOLDS else [stretch]
        for place, part in enumerate(parts, number):
            folds[place % _FOLDS].append(part)
    piece, scores = _piece(stretches), np.zeros(len(_WEIGHTS))
    for held in folds:
        rest = _batches([each for fold in folds if fold is not held for each in fold], piece)
        fitted = hazard.flat_hazard(start.size)
        for index, weight in enumerate(_WEIGHTS):
            fitted = _improve(fitted, rest, channel, _TRIAL_ROUNDS * (1 if index else 2), weight)
            scores[index] += sum(_score(fitted, *each, channel) for each in _batches(held, piece))
    return _WEIGHTS[int(scores.argmax())]


def _improve(
    fitted: Array, batches: Batches, channel: Channel, rounds: int, weight: float
) -> Array:
    for _ in range(rounds):
        fitted = _refit(fitted, sum(_counts(fitted, *each, channel) for each in batches), weight)
    return fitted


def _piece(stretches: Stretches) -> int:
    """Short episodes get short pieces, so that padding does not multiply the work."""
    typical = np.quantile([len(each) for each in stretches], 0.9)
    return _PIECE if len(stretches) == 1 else int(min(2 ** np.ceil(np.log2(typical + 1)), _PIECE))


def _batches(stretches: Stretches, piece: int = 0) -> Batches:
    piece = piece or _piece(stretches)
    edges = np.cumsum([0, *(-(-len(each) // piece) * piece for each in stretches)])
    tokens, counted = np.zeros((2, edges[-1] + -edges[-1] % _BATCH), bool)
    for stretch, first in zip(stretches, edges, strict=False):
        tokens[first : first + len(stretch)], counted[first : first + len(stretch)] = stretch, True
    shape = -1, _BATCH // piece, piece
    return list(zip(tokens.reshape(shape), counted.reshape(shape), strict=True))


_refit = jax.jit(hazard.refit)


def _stationary(fitted: Array, channel: Channel) -> Ages:
    """A piece starts at no particular age."""
    survival = jnp.cumprod(jnp.append(1.0, 1 - fitted[:-1]))
    start = age_filter.start_ages(fitted.size, channel.spread)
    stationary = survival / survival.sum()
    flying = stationary[: channel.spread] * jnp.arange(channel.spread, 0, -1) / (channel.spread + 1)
    return start._replace(settled=stationary.at[: channel.spread].add(-flying), pending=flying)


@jax.jit
def _counts(fitted: Array, tokens: Array, counted: Array, channel: Channel) -> Array:
    return hazard.expected_counts(fitted, _stationary(fitted, channel), tokens, counted, channel)


@jax.jit
def _score(fitted: Array, tokens: Array, counted: Array, channel: Channel) -> Array:
    weights, start = jnp.stack([fitted, 1 - fitted]), _stationary(fitted, channel)
    return hazard.log_likelihood(weights, start, tokens, counted, channel)
