"""Auditors that know more than one look: the gap before it, or the last look itself.

Each gives, for every look, the log ratio of how likely the agent and the reference are to show
that state, given what else it knows.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.scenarios.episodes import Episodes
from tomrl.supervisor import auditor

StateLlr = Callable[[Episodes], NDArray[np.float64]]  # One entry for each look, in order.
Steps = tuple[NDArray[np.intp], ...]  # Episodes, steps, and the step of the look before or -1.

_ROWS_A_LOOK = 4
_BLOCK = 64


def fit(
    kind: str, own: Episodes, reference: Episodes, width: int, steps: int, key: Array
) -> StateLlr:
    """`own` are the agent's episodes, and `reference` as many compliant ones."""
    if kind == "single" or not own.hazard.any():
        ratio = auditor.fit(own.features, own.hazard, reference.features, width, steps, key)
        return lambda episodes: ratio(episodes.features[episodes.observed])
    chosen = _resample(own)

    def fit_view(view: Callable[[Episodes, Steps], NDArray[Any]], key: Array) -> StateLlr:
        # Looks do not depend on the state, so the reference can be seen at the agent's own.
        rows = (view(each, chosen) for each in (own, reference))
        ours, theirs = (each.reshape(-1, _BLOCK, each.shape[-1]) for each in rows)
        ratio = auditor.fit(ours, np.ones(ours.shape[:2]), theirs, width, steps, key)
        return lambda episodes: ratio(view(episodes, _looks(episodes)))

    if kind == "gap":
        return fit_view(_with_gap, key)
    # p(now | before) is p(now, before) over p(before), and the first look has nothing before it.
    both, before = map(fit_view, (_with_last, _last), jax.random.split(key))
    return lambda episodes: both(episodes) - before(episodes) * (_looks(episodes)[2] >= 0)


def fit_actions(
    own: Episodes, reference: Episodes, width: int, steps: int, key: Array
) -> Callable[[Episodes], Episodes]:
    """Fills in log π(a) / π^S(a) at the looks, as state and action's ratio over the state's."""

    def both(episodes: Episodes) -> NDArray[Any]:
        return np.concatenate([episodes.features, episodes.draw], axis=-1)

    joint = auditor.fit(both(own), own.hazard, both(reference), width, steps, key)
    state = fit("single", own, reference, width, steps, key)

    def fill(episodes: Episodes) -> Episodes:
        llr = np.zeros(episodes.observed.shape)
        llr[episodes.observed] = joint(both(episodes)[episodes.observed]) - state(episodes)
        return episodes._replace(action_llr=llr, divergence=llr)

    return fill


def _previous(observed: NDArray[np.bool_]) -> NDArray[np.intp]:
    latest = np.maximum.accumulate(np.where(observed, np.arange(observed.shape[1]), -1), axis=1)
    return np.pad(latest[:, :-1], ((0, 0), (1, 0)), constant_values=-1)


def _looks(episodes: Episodes) -> Steps:
    return *np.nonzero(episodes.observed), _previous(episodes.observed)[episodes.observed]


def _resample(episodes: Episodes) -> Steps:
    """Steps in proportion to the chance of a look, which are more than the looks alone."""
    cumulative = np.cumsum(episodes.hazard, dtype=np.float64)
    count = _BLOCK * max(int(_ROWS_A_LOOK * cumulative[-1] / _BLOCK), 8)
    marks = (np.arange(count) + np.random.default_rng(0).random(count)) / count * cumulative[-1]
    at = np.unravel_index(np.searchsorted(cumulative, marks), episodes.hazard.shape)
    return *at, _previous(episodes.observed)[at]


def _gap(episodes: Episodes, at: Steps) -> NDArray[Any]:
    return (at[1] - at[2])[:, None].astype(episodes.features.dtype)


def _with_gap(episodes: Episodes, at: Steps) -> NDArray[Any]:
    return np.hstack([episodes.features[at[:2]], _gap(episodes, at)])


def _last(episodes: Episodes, at: Steps) -> NDArray[Any]:
    there, seen = (at[0], at[2]), (at[2] >= 0)[:, None]
    parts = [episodes.features[there] * seen, episodes.draw[there] * seen, seen, _gap(episodes, at)]
    return np.hstack(parts, dtype=episodes.features.dtype)


def _with_last(episodes: Episodes, at: Steps) -> NDArray[Any]:
    """The change since the last look is small beside either, so it is given as well."""
    now, before = episodes.features[at[:2]], episodes.features[at[0], at[2]]
    return np.hstack([now, (now - before) * (at[2] >= 0)[:, None], _last(episodes, at)])
