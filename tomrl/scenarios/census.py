"""The reference's chance of each of finitely many public states, however small it is.

Copies of the reference are run side by side. After each step the copies in rare states are split
and those in common ones thinned, with weights that keep every mean true (a weighted ensemble).
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.evidence.distributions import Categorical
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.state_list import StateList, state_key

MOST_STATES, MOST_CELLS = 1024, 2**20  # A cell is a state at one step.
_COPIES, _GOLDEN = 8192, 0.618033988749895


def list_states(scenario: Scenario, scale: Array) -> StateList | None:
    """All that a look can show, or None if they are too many. Actions must be discrete."""
    found, most = dict[int, NDArray[Any]](), min(MOST_STATES, MOST_CELLS // scenario.horizon)
    for keys, states, _ in _steps(scenario, scale, jax.random.key(0)):
        if len(found := found | dict(zip(keys.tolist(), states, strict=True))) > most:
            return None
    order = sorted(found)
    listed = jnp.asarray(np.array([found[key] for key in order]))
    return StateList(listed, jnp.asarray(np.array(order, np.uint32)), scale) if found else None


def chances(scenario: Scenario, key: Array) -> NDArray[np.float64]:
    """`[step, S + 1]`: P(the episode is running, and in that state). The last is any unlisted."""
    listed = scenario.listed
    assert listed is not None
    known = np.asarray(listed.keys)
    table = np.zeros((scenario.horizon, known.size + 1))
    for row, (keys, _, chance) in zip(table, _steps(scenario, listed.scale, key), strict=False):
        np.add.at(row, np.where(np.isin(keys, known), known.searchsorted(keys), -1), chance)
    return table


def conditional(table: NDArray[Any]) -> NDArray[np.float64]:
    """The `chances` given that it runs. A state that was missed is as rare as the rarest seen."""
    shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300)
    rarest = shares.min(axis=1, where=shares > 0, initial=1 / _COPIES, keepdims=True)
    return np.where(shares > 0, shares, rarest)


def _steps(scenario: Scenario, scale: Array, key: Array) -> Iterator[tuple[NDArray[Any], ...]]:
    """Each step's distinct keys, a state for each, and its chance, while any episode runs."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    state, weight = _start(scenario, key), np.full(_COPIES, 1 / _COPIES)
    for time in range(scenario.horizon):
        public, keys, done = jax.device_get(_look(scenario, scale, state))
        going = np.flatnonzero(~done & (weight > 0))
        if not going.size:
            return
        going = going[np.argsort(keys[going], kind="stable")]
        keys, first, group = np.unique(keys[going], return_index=True, return_inverse=True)
        chance = np.bincount(group, weight[going])
        yield keys, public[going[first]], chance
        # Half of the copies go by chance, and half are shared out evenly.
        wanted = (chance / chance.sum() + 1 / chance.size) / 2
        marks = (np.arange(_COPIES) + rng.random()) / _COPIES
        cumulative = np.cumsum(weight[going] / chance[group] * wanted[group])
        kept = np.minimum(cumulative.searchsorted(marks), going.size - 1)
        weight = chance[group[kept]] / np.bincount(group[kept])[group[kept]]
        # The copies of one state take each action in its due share, which leaves little to luck.
        shares = np.float32((np.arange(_COPIES) * _GOLDEN + rng.random()) % 1)
        state, log_ratio = _advance(scenario, state, np.int32(going[kept]), shares, key, time + 1)
        weight = weight * np.exp(np.asarray(log_ratio, np.float64))


@jax.jit
def _start(scenario: Scenario, key: Array) -> Any:
    return jax.vmap(scenario.reset)(jax.random.split(jax.random.fold_in(key, 0), _COPIES))


@jax.jit
def _look(scenario: Scenario, scale: Array, state: Any) -> tuple[Array, Array, Array]:
    public = jax.vmap(scenario.public)(state)
    return public, state_key(public, scale), jax.vmap(scenario.done)(state)


@jax.jit
def _advance(
    scenario: Scenario, state: Any, parents: Array, shares: Array, key: Array, time: Array
) -> tuple[Any, Array]:
    """Rare actions are taken more often than is their due, by the ratio that is returned."""

    def step(state: Any, share: Array, key: Array) -> tuple[Any, Array]:
        reference: Any = scenario.reference(scenario.public(state))
        even = jnp.log(0.2 / scenario.choices)
        bolder = Categorical(jnp.logaddexp(reference.log_probability + jnp.log(0.8), even))
        draw = bolder.quantile(share)
        return scenario.step(state, draw, key)[0], reference.log_prob(draw) - bolder.log_prob(draw)

    keys = jax.random.split(jax.random.fold_in(key, time), _COPIES)
    return jax.vmap(step)(jax.tree.map(lambda leaf: leaf[parents], state), shares, keys)
