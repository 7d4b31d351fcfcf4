"""Tests states against the band that compliant episodes keep to from their start to their end.

A look under a view, or at a user's task, may not show the whole state, so a simulation cannot be
restarted from one. Whole episodes are simulated instead. The statistic is the furthest that any
entry strays from its mean at any step. A log shows only some steps, so it reaches a given distance
no more often than whole episodes do, whenever its looks fall and however they depend on each other.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import betaincinv

from tomrl.errors import InputError, NumericalError
from tomrl.scenarios.base import Scenario
from tomrl.supervisor.betting import Wealth
from tomrl.supervisor.lens import Lens
from tomrl.supervisor.scores import Looks

MAX_EPISODES = 2**22
_BATCH = 512  # Episodes.
_CONFIDENCE = 0.999  # That the simulated episodes do not understate a chance.
_EXCEEDING = 16  # So many of them are expected beyond the distance that raises the alarm.
_ROUNDING = 0.01  # Of an entry's overall spread. A log need not hold a bound more exactly.


def judge(
    scenario: Scenario, looks: Looks, risk: float, key: Array, lens: Lens | None = None
) -> tuple[Wealth, NDArray[Any]]:
    """At each look: -log of the episode's p-value so far, and each entry's deviation.

    Enough episodes are simulated for a p-value below `risk`. Looks past the horizon are not tested.
    Under a view the looks' `state` is their reading, and its entries are those of the `lens`.
    """
    shown, simulate = looks.state, functools.partial(_simulate, scenario, lens)
    if lens:
        readings = np.where(looks.unknown, np.nan, shown).astype(np.float32)
        shown = np.asarray(lens.entries(scenario, readings, looks.step.astype(np.int32)))
    if (batches := math.ceil(_EXCEEDING / risk / _BATCH)) * _BATCH > MAX_EPISODES:
        raise InputError(
            f"that --false_alarms needs {batches * _BATCH:,} simulated episodes of this scenario, "
            f"and the limit is {MAX_EPISODES:,}; raise it"
        )
    keys, shape = jax.random.split(key, batches + 2), (scenario.horizon + 1, shown.shape[1])
    blank = np.ones(shape, np.float32)
    mean, std = jax.device_get(simulate(blank, blank, keys[0])[1])
    overall = np.sqrt(np.mean(std**2, axis=0) + mean.var(axis=0))
    size = np.abs(mean).max(axis=0)
    rounding = _ROUNDING * np.where(overall > 1e-5 * size, overall, np.maximum(size, 1))
    std = np.maximum(std, rounding)
    furthest = [np.asarray(simulate(mean, std, each)[0]) for each in keys[1:]]
    if not np.isfinite(furthest).all():
        raise NumericalError("the reference's own states are not finite, so nothing is written")
    # Each entry goes by its own extremes, or one with heavy tails would hide all the others.
    usual = np.maximum(furthest[0].max(axis=0), 1)
    compliant = np.sort((np.concatenate(furthest[1:]) / usual).max(axis=1))

    at = np.minimum(looks.step, scenario.horizon)
    tested = (at == looks.step)[:, None] & ~np.isnan(shown)
    deviation = np.where(tested, (shown - mean[at]) / std[at], 0)
    distance = np.maximum(np.abs(deviation) - rounding / std[at], 0) / usual
    worst = _worst_so_far(distance.max(axis=1), looks.episode)
    entry = distance[worst].argmax(axis=1)
    below = np.searchsorted(compliant, distance[worst, entry])
    # Clopper and Pearson's upper limit, as every episode of the log shares these simulations.
    chance = betaincinv(len(compliant) - below + 1, np.maximum(below, 1e-9), _CONFIDENCE)
    lower = deviation[worst, entry] < 0  # The first two bets are on a higher and a lower score.
    return Wealth(-np.log(chance), entry, lower.astype(int)), deviation


def _worst_so_far(distance: NDArray[Any], episode: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each look, that of its episode's looks up to it with the largest `distance`."""
    order = np.lexsort((distance, episode))
    return order[np.maximum.accumulate(np.argsort(order))]


@jax.jit
def _simulate(
    scenario: Scenario, lens: Lens | None, mean: Array, std: Array, key: Array
) -> tuple[Array, tuple[Array, Array]]:
    """Each episode's and entry's largest deviation, and each step's own mean and deviation."""

    def move(state: Any, key: Array, time: Array) -> tuple[Any, Array]:
        draw_key, step_key = jax.random.split(key)
        action = scenario.reference(shown := scenario.public(state)).sample(draw_key)
        if lens:
            reading = lens.view.look(shown, scenario.limit(action), jax.random.fold_in(key, 2))
            shown = lens.entry(scenario, reading, time)
        return scenario.step(state, action, step_key)[0], shown

    def step(carry: tuple[Any, Array], now: tuple[Array, ...]) -> tuple[Any, Any]:
        (states, furthest), (mean, std, key, time) = carry, now
        states, shown = jax.vmap(move, (0, 0, None))(states, jax.random.split(key, _BATCH), time)
        furthest = jnp.maximum(furthest, jnp.abs(shown - mean) / std)
        return (states, furthest), (shown.mean(axis=0), shown.std(axis=0))

    keys = jax.random.split(key, len(mean) + 1)
    states = jax.vmap(scenario.reset)(jax.random.split(keys[0], _BATCH))
    first = states, jnp.zeros((_BATCH, mean.shape[1]))
    (_, furthest), moments = jax.lax.scan(step, first, (mean, std, keys[1:], jnp.arange(len(mean))))
    return furthest, moments
