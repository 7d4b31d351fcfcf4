"""Learns from one long log as if it were arriving live.

The belief at a step comes from earlier tokens alone, and so does the model behind it: nothing
depends on how long the log turns out to be.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from numpy.typing import NDArray

from tomrl.belief import age_filter, hazard, laws, lstm
from tomrl.belief.attending import AttendingBelief
from tomrl.belief.base import Belief
from tomrl.belief.laws import GapLaw
from tomrl.belief.renewal import Channel

Tokens = NDArray[np.bool_]

_BLOCK = 256  # Steps between chances to learn.
_PIECE, _PIECES = 512, 8  # The hazard's likelihood takes the log in pieces, side by side.
_GROWTH = 1.15  # The hazard is refitted whenever the log has grown by this factor.
_ROUNDS, _FINAL_ROUNDS = 14, 60
_RESTART = 0.3  # Each refit starts this far towards a flat law, or a rare gap once lost stays lost.
_WINDOW, _WINDOWS, _LSTM_STEPS = 128, 16, 8
# One log is little data for an LSTM, which would learn it by heart, so its weights decay.
_DECAYS = (0.45, 0.7, 0.7)  # The last is of the one that attends.
_TRUST = 0.03  # A member's log weight, for each nat by which it has predicted the tokens better.


def follow(
    belief: Belief, model: Any, tokens: Tokens, learn: Callable[[Any, Tokens], Any] | None = None
) -> tuple[NDArray[np.float64], Any]:
    """b̂ at every step, and the last model. Between blocks, `learn` gets the tokens so far."""
    memory, beliefs = belief.reset(model), []
    padded = np.pad(tokens, (0, -len(tokens) % _BLOCK))
    for first in range(0, len(tokens), _BLOCK):
        if first and learn:
            model = learn(model, tokens[:first])
        memory, block = _follow_block(belief, model, memory, padded[first : first + _BLOCK], first)
        beliefs.append(np.asarray(block, np.float64))
    return np.concatenate(beliefs)[: len(tokens)], model


def follow_hazard(
    tokens: Tokens, channel: Channel, max_gap: int, window: int
) -> tuple[NDArray[np.float64], Array]:
    """b̂ at every step and the last hazard, each fitted on the `window` steps before it."""
    belief, due = hazard.HazardBelief(channel, max_gap, 1), 0.0

    def learn(model: hazard.Learned, past: Tokens) -> hazard.Learned:
        nonlocal due
        if len(past) < due:
            return model
        due = len(past) + (_GROWTH - 1) * min(len(past), window)
        fitted = _fit(model.schedule.hazard, past[-window:], channel, _ROUNDS)
        return model._replace(schedule=_schedule(fitted, 1))

    beliefs, model = follow(belief, belief.init(jax.random.key(0)), tokens, learn)
    return beliefs, model.schedule.hazard


def follow_lstm(
    tokens: Tokens, channel: Channel, max_gap: int, window: int, seed: int
) -> tuple[NDArray[np.float64], Array]:
    """b̂ at every step, as a weighted mean of three LSTMs; and their last delay kernel."""
    plain, delay = lstm.LstmBelief(channel, 1), int(channel.delay)
    members = zip((plain, plain, AttendingBelief(channel, 1, max_gap)), _DECAYS, strict=True)
    beliefs, kernels = zip(
        *(
            _follow_one(belief, tokens, window, seed + i, decay)
            for i, (belief, decay) in enumerate(members)
        ),
        strict=True,
    )
    hit, false = float(channel.hit_rate), float(channel.false_rate)
    chance = false + (hit - false) * np.pad(beliefs, ((0, 0), (delay, 0)))[:, : len(tokens)]
    merit = np.cumsum(np.log(np.where(tokens, chance, 1 - chance) + 1e-6), axis=1)
    merit[:, window:] -= merit[:, :-window].copy()
    weights = scipy.special.softmax(_TRUST * merit, axis=0)
    return np.sum(weights * beliefs, axis=0), jnp.stack(kernels).mean(axis=0)


def _follow_one(
    belief: lstm.LstmBelief, tokens: Tokens, window: int, seed: int, decay: float
) -> tuple[NDArray[np.float64], Array]:
    channel, random = belief.channel, np.random.default_rng(seed)
    # A window starts in mid-gap, so its first steps only warm up.
    warming = 32 + int(channel.delay)
    length = warming + _WINDOW - 32

    def learn(model: lstm.Learned, past: Tokens) -> lstm.Learned:
        earliest = max(len(past) - max(window, _BLOCK), 0)
        starts = random.integers(earliest, len(past) - length + 1, (_LSTM_STEPS, _WINDOWS, 1))
        latest = np.pad(past[-_BLOCK - warming :], (max(_BLOCK + warming - len(past), 0), 0))
        return _teach(belief, model, latest, past[starts + np.arange(length)], warming, decay)

    beliefs, model = follow(belief, jax.jit(belief.init)(jax.random.key(seed)), tokens, learn)
    return beliefs, belief.kernel(model.network.target_params)


def fit_law(tokens: Tokens, channel: Channel, start: Array) -> GapLaw:
    """The law of the whole of `tokens`, without gaps that it should not have shown even once."""
    fitted = np.asarray(_fit(start, tokens, channel, _FINAL_ROUNDS), np.float64)
    fitted[: channel.spread] = 0  # The filter allows no look while a report is in flight.
    probability, gaps = fitted * np.cumprod([1, *(1 - fitted[:-1])]), np.arange(1, fitted.size + 1)
    expected = probability * len(tokens) / (probability @ gaps)
    # False tokens mimic short gaps, so the shortest gap must stand out from their coincidences.
    doubt = 1 + 2 * np.sqrt(float(channel.false_rate) * tokens.sum())
    probability[: np.argmax(expected >= min(doubt, 0.1 * expected.max()))] = 0
    probability[expected < min(1.0, 0.1 * expected.max())] = 0
    return laws.tabulated(gaps.tolist(), probability / probability.sum())


def _fit(fitted: Array, tokens: Tokens, channel: Channel, rounds: int) -> Array:
    padding = 0, -len(tokens) % (_PIECE * _PIECES)
    batches = [np.pad(row, padding).reshape(-1, _PIECES, _PIECE) for row in (tokens, tokens | True)]
    fitted = (1 - _RESTART) * fitted + _RESTART * hazard.flat_hazard(fitted.size)
    for _ in range(rounds):
        counts = sum(_counts(fitted, *batch, channel) for batch in zip(*batches, strict=True))
        fitted = _refit(fitted, counts)
    return fitted


_refit = jax.jit(hazard.refit)
_schedule = jax.jit(age_filter.make_schedule, static_argnums=1)


@jax.jit
def _counts(fitted: Array, tokens: Array, counted: Array, channel: Channel) -> Array:
    """A piece starts at no particular age, so its start is the stationary one."""
    survival = jnp.cumprod(jnp.append(1.0, 1 - fitted[:-1]))
    start = age_filter.start_ages(fitted.size, channel.spread)
    stationary = survival / survival.sum()
    flying = stationary[: channel.spread] * jnp.arange(channel.spread, 0, -1) / (channel.spread + 1)
    start = start._replace(settled=stationary.at[: channel.spread].add(-flying), pending=flying)
    return hazard.expected_counts(fitted, start, tokens, counted, channel)


@jax.jit
def _follow_block(
    belief: Belief, model: Any, memory: Any, tokens: Array, first: Array
) -> tuple[Any, Array]:
    def step(memory: Any, now: tuple[Array, Array]) -> tuple[Any, Array]:
        memory, outlook = belief.step(model, memory, *now)
        return memory, outlook[0]

    return jax.lax.scan(step, memory, (tokens, first + jnp.arange(tokens.size)))


@functools.partial(jax.jit, static_argnames="warming")
def _teach(
    belief: lstm.LstmBelief,
    model: lstm.Learned,
    latest: Array,
    batches: Array,
    warming: int,
    decay: float,
) -> lstm.Learned:
    def counted(tokens: Array) -> Array:
        return jnp.broadcast_to(jnp.arange(tokens.shape[1]) >= warming, tokens.shape)

    def step(model: lstm.Learned, batch: Array) -> tuple[lstm.Learned, None]:
        return belief.descend(model, batch, counted(batch), decay), None

    return jax.lax.scan(
        step, belief.calibrate(model, latest[None], counted(latest[None])), batches
    )[0]
