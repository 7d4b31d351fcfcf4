"""How unusual each look is under the reference alone, on scales whose law is then known exactly.

An action is scored by its distance from the reference's mean. A state is ranked among compliant
robots that are simulated onwards from an earlier look, which makes successive ranks independent.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.belief.options import MAX_GAP
from tomrl.scenarios.base import Scenario, to_draw

# Both blunt what a model cannot know of a real robot, such as its rotors' speeds or a sensor's
# rounding. Neither changes the law of the ranks.
SHORTEST_GAP = 5
_JITTER = 0.1  # In the features' units, which are of order one.
_CHUNK = 512


class Looks(NamedTuple):
    """A log, in order of episode and step."""

    episode: NDArray[np.intp]
    step: NDArray[np.intp]
    state: NDArray[Any]
    action: NDArray[Any]  # Without columns, only states are tested.
    unknown: NDArray[np.bool_]  # Entries of `state` that are estimates, and are not tested.


class Ranks(NamedTuple):
    """Of the looks whose state is tested, for each public feature."""

    look: NDArray[np.intp]
    rank: NDArray[np.intp]  # From 0 to the number of samples; -1 if the look lacks the feature.
    deviation: NDArray[Any]  # In the samples' standard deviations. For reports only.


def action_scores(scenario: Scenario, looks: Looks, key: Array) -> NDArray[Any]:
    """`[look, action]`: independent standard normals, if the reference acted."""
    rows = looks.state, looks.action, np.arange(len(looks.step))
    return _in_chunks(functools.partial(_action_scores, scenario, key), rows)[0]


def state_ranks(
    scenario: Scenario, looks: Looks, samples: int, key: Array, reacts: bool = False
) -> Ranks:
    """The public state must be the whole state, or all that matters of it."""
    earlier, later = tested_pairs(looks, reacts)
    order = np.argsort(looks.step[later] - looks.step[earlier], kind="stable")
    earlier, later = earlier[order], later[order]  # So that a chunk's gaps are alike.
    rows = (looks.state[earlier], looks.action[earlier], looks.step[earlier].astype(np.int32))
    end, unknown = looks.state[later], looks.unknown[later]
    end = np.where(unknown, np.float32("nan"), end) if unknown.any() else end
    ends = end, looks.step[later].astype(np.int32), later
    return Ranks(later, *_in_chunks(functools.partial(_ranks, scenario, samples, key), rows + ends))


def tested_pairs(looks: Looks, reacts: bool = False) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each look whose state is tested, after the one that it is simulated from.

    If the supervisor `reacts`, a look between the two would have chosen the second one's time.
    """
    episode, step, pairs, anchor = looks.episode.tolist(), looks.step.tolist(), [], 0
    for look in range(1, len(step)):
        gap = step[look] - step[anchor]
        if episode[look] != episode[anchor] or gap > MAX_GAP:
            anchor = look
        elif gap >= SHORTEST_GAP:
            pairs.append((anchor, look))
            anchor = look
        elif reacts:
            anchor = look
    earlier, later = np.array(pairs, np.intp).reshape(-1, 2).T
    return earlier, later


def _in_chunks(function: Any, columns: tuple[NDArray[Any], ...]) -> list[NDArray[Any]]:
    count, parts = len(columns[0]), []
    for first in range(0, max(count, 1), _CHUNK):
        rows = np.minimum(np.arange(first, first + _CHUNK), count - 1)
        blank = (np.zeros((_CHUNK, *column.shape[1:]), column.dtype) for column in columns)
        parts.append(function(*((column[rows] for column in columns) if count else blank)))
    return [np.concatenate(each)[:count] for each in zip(*parts, strict=True)]


@jax.jit
def _action_scores(scenario: Scenario, key: Array, *rows: Array) -> tuple[Array]:
    def one(state: Array, action: Array, index: Array) -> Array:
        draw = to_draw(scenario, state, action)
        uniform = jax.random.uniform(jax.random.fold_in(key, index), draw.shape)
        return scenario.reference(state).normal_scores(draw, uniform)

    return (jax.vmap(one)(*rows),)


@functools.partial(jax.jit, static_argnames="samples")
def _ranks(scenario: Scenario, samples: int, key: Array, *rows: Array) -> tuple[Array, Array]:
    longest, blank = jnp.max(rows[4] - rows[2]), scenario.reset(key)

    def one(
        start: Array, action: Array, first: Array, end: Array, last: Array, index: Array
    ) -> Any:
        def simulate(key: Array) -> Array:
            def step(n: Array, state: Any) -> Any:
                draw_key, step_key = jax.random.split(jax.random.fold_in(key, n))
                reference = scenario.reference(scenario.public(state))
                taken = reference.sample(draw_key)
                taken = jnp.where(n == 0, action, taken) if action.size else taken
                moved = scenario.step(state, taken, step_key)[0]
                return jax.tree.map(lambda a, b: jnp.where(n < last - first, a, b), moved, state)

            state = jax.lax.fori_loop(0, longest, step, scenario.sense(blank, start, first))
            return scenario.public(state)

        keys = jax.random.split(jax.random.fold_in(key, index), samples + 1)
        states = jnp.concatenate([end[None], jax.vmap(simulate)(keys[1:])])
        whole = jnp.issubdtype(states.dtype, jnp.integer)
        features = states if whole else jax.vmap(scenario.public_features, (0, None))(states, last)
        features = features + _JITTER * jax.random.normal(keys[0], features.shape)
        seen, others = features[0], features[1:]
        rank = jnp.where(jnp.isnan(seen), -1, jnp.sum(others < seen, axis=0))
        return rank, jnp.where(rank < 0, 0, (seen - others.mean(axis=0)) / others.std(axis=0))

    rank, deviation = jax.vmap(one)(*rows)
    return rank, deviation
