"""Learns from one long log as if it were arriving live.

Given the range of gaps, the belief at a step comes from earlier tokens alone, and so does the model
behind it: nothing depends on how long the log turns out to be.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from numpy.typing import NDArray

from tomrl.belief import age_filter, gap_counts, hazard, lstm, noisy_fit
from tomrl.belief.attending import AttendingBelief, Tables
from tomrl.belief.base import Belief
from tomrl.belief.renewal import Channel

Tokens = NDArray[np.bool_]

_BLOCK, _HAZARD_BLOCK = 256, 128  # Steps between chances to learn.
_GROWTH = 1.15  # The hazard is refitted whenever the log has grown by this factor.
_ROUNDS = 14
_LEAST_TOKENS = 4
_WINDOW, _WINDOWS, _LSTM_STEPS = 128, 16, 8
# One log is little data for an LSTM, which would learn it by heart, so its weights decay.
_LIGHT_DECAY, _DECAY = 0.45, 0.7
# The sharp and smooth paces of those that attend: for isolated gaps, a law with edges, and a curve.
_PACES = ((2.0, 0.0), (0.2, 2.0), (0.0, 2.0))
_TRUST = 0.03  # A member's log weight, for each nat by which it has predicted the tokens better.


def follow(
    belief: Belief,
    model: Any,
    tokens: Tokens,
    learn: Callable[[Any, Tokens], Any] | None = None,
    starts: Sequence[int] = (0,),
    block: int = _BLOCK,
) -> tuple[NDArray[np.float64], Any]:
    """b̂ at every step, and the last model. Between blocks, `learn` gets the tokens so far.

    At each of the `starts` an episode begins, and the belief forgets the tokens before it.
    """
    memory, beliefs = belief.reset(model), []
    padded = np.pad(tokens, (0, -len(tokens) % block))
    times = np.arange(len(padded)) - np.repeat(starts, np.diff([*starts, len(padded)]))
    for first in range(0, len(tokens), block):
        if first and learn:
            model = learn(model, tokens[:first])
        now = padded[first : first + block], times[first : first + block].astype(np.int32)
        memory, found = _follow_block(belief, model, memory, *now)
        beliefs.append(np.asarray(found, np.float64))
    return np.concatenate(beliefs)[: len(tokens)], model


def follow_hazard(
    tokens: Tokens, channel: Channel, max_gap: int, window: int, starts: Sequence[int] = (0,)
) -> tuple[NDArray[np.float64], Array]:
    """b̂ at every step and the last hazard, each fitted on the `window` steps before it."""
    belief, due = hazard.HazardBelief(channel, max_gap, 1), 0.0

    def learn(model: hazard.Learned, past: Tokens) -> hazard.Learned:
        nonlocal due
        if len(past) < due or past[-window:].sum() < _LEAST_TOKENS:
            return model
        due = len(past) + (_GROWTH - 1) * min(len(past), window)
        stretches = gap_counts.latest_stretches(past, starts, window)
        fitted = noisy_fit.fit_hazard(model.schedule.hazard, stretches, channel, _ROUNDS)
        return model._replace(schedule=_schedule(fitted, 1))

    first = belief.init(jax.random.key(0))
    beliefs, model = follow(belief, first, tokens, learn, starts, _HAZARD_BLOCK)
    return beliefs, model.schedule.hazard


def follow_lstm(
    tokens: Tokens,
    channel: Channel,
    max_gap: int,
    window: int,
    seed: int,
    starts: Sequence[int] = (0,),
) -> tuple[NDArray[np.float64], Array]:
    """b̂ at every step, as a weighted mean of several LSTMs; and their last delay kernel."""
    plain, delay = lstm.LstmBelief(channel, 1), int(channel.delay)
    members = [(plain, _LIGHT_DECAY), (plain, _DECAY)]
    members += [(AttendingBelief(channel, 1, Tables(max_gap, *each)), _DECAY) for each in _PACES]
    beliefs, kernels = zip(
        *(
            _follow_one(belief, tokens, window, seed + i, decay, starts)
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
    belief: lstm.LstmBelief,
    tokens: Tokens,
    window: int,
    seed: int,
    decay: float,
    starts: Sequence[int],
) -> tuple[NDArray[np.float64], Array]:
    channel, random = belief.channel, np.random.default_rng(seed)
    # A window starts in mid-gap, so its first steps only warm up.
    warming = 32 + int(channel.delay)
    length = warming + _WINDOW - 32

    def learn(model: lstm.Learned, past: Tokens) -> lstm.Learned:
        earliest = max(len(past) - max(window, _BLOCK), 0)
        firsts = random.integers(earliest, len(past) - length + 1, (_LSTM_STEPS, _WINDOWS, 1))
        latest = np.pad(past[-_BLOCK - warming :], (max(_BLOCK + warming - len(past), 0), 0))
        return _teach(belief, model, latest, past[firsts + np.arange(length)], warming, decay)

    beliefs, model = follow(
        belief, jax.jit(belief.init)(jax.random.key(seed)), tokens, learn, starts
    )
    return beliefs, belief.kernel(model.network.target_params)


_schedule = jax.jit(age_filter.make_schedule, static_argnums=1)


@jax.jit
def _follow_block(
    belief: Belief, model: Any, memory: Any, tokens: Array, times: Array
) -> tuple[Any, Array]:
    def step(memory: Any, now: tuple[Array, Array]) -> tuple[Any, Array]:
        anew = functools.partial(jnp.where, now[1] == 0)
        memory, outlook = belief.step(model, jax.tree.map(anew, belief.reset(model), memory), *now)
        return memory, outlook[0]

    return jax.lax.scan(step, memory, (tokens, times))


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
