"""A view at work: from a state and an action to the reading that a look shows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from numpy.typing import NDArray

from tomrl import plugins
from tomrl.belief.options import Seeing
from tomrl.errors import InputError
from tomrl.scenarios import view
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.view import Entries

MAX_TABLE = 20_000_000  # States times readings.
_POINTS, _REACH = 2, 6  # Of a table's noise: readings in one deviation, and deviations covered.

Table = NDArray[np.float64]


class Viewer(struct.PyTreeNode):
    """For one look; callers `vmap`. A reading is in physical units."""

    noise: Array  # The deviation of each entry.
    entries: Entries = struct.field(pytree_node=False)

    @property
    def names(self) -> tuple[str, ...]:
        return self.entries.names

    @property
    def sees_action(self) -> bool:
        return bool(self.entries.actions)

    def of_state(self, public: Array) -> Array:
        """The first entries of a reading, without noise."""
        own = (jnp.ravel(jnp.asarray(each.read(public))) for each in self.entries.own if each.read)
        kept = public[np.array(self.entries.states, int)]
        return jnp.concatenate([kept, *own], dtype=jnp.float32)

    def of_action(self, action: Array) -> Array:
        """The rest of them, from the action as `Scenario.limit` gives it."""
        return action[np.array(self.entries.actions, int)].astype(jnp.float32)

    def look(self, public: Array, action: Array, key: Array) -> Array:
        """A whole reading, with its noise."""
        exact = jnp.append(self.of_state(public), self.of_action(action))
        return exact + self.noise * jax.random.normal(key, exact.shape)

    def state_table(self, states: NDArray[Any]) -> Table:
        """P(the state's part of a reading | state), for these public `states[S, ·]`."""
        values, tables = np.asarray(jax.vmap(self.of_state)(jnp.asarray(states))), list[Table]()
        noise = dict(zip(self.names, np.asarray(self.noise), strict=True))
        for each in self.entries.own:
            if each.table is not None and len(each.table) != len(states):
                raise InputError(
                    f"--sees: the View's table has {len(each.table)} rows for {len(states)} states"
                )
            if each.table is not None:
                tables.append(each.table)
                del noise[each.names[0]]
        return _tabulated(values, list(noise.values())[: values.shape[1]], tables)


class TableViewer(Viewer):
    """On a finite MDP. A reading is one number: `actions` times the state's, plus the action's."""

    states: Table  # P(reading | state)
    actions: Table  # P(reading | action). It has one column if the action is not seen.

    def look(self, public: Array, action: Array, key: Array) -> Array:
        rows = jnp.asarray(self.states)[public[0]], jnp.asarray(self.actions)[action[0]]
        keys = jax.random.split(key)
        state, taken = (jax.random.choice(k, p.size, p=p) for k, p in zip(keys, rows, strict=True))
        return (state * self.actions.shape[1] + taken)[None]


def create(seeing: Seeing, scenario: Scenario) -> Viewer | None:
    """None if a look shows the whole state and the action, exactly."""
    if (chosen := view.choose(seeing, scenario.state_names, scenario.action_names)) is None:
        return None
    viewer = Viewer(jnp.asarray(chosen[1], jnp.float32), entries := chosen[0])
    with plugins.blaming(f"--sees={seeing.sees}"):
        _check(entries, scenario)
    if scenario.reference_table is None:
        return viewer
    states, actions = (np.arange(size)[:, None] for size in scenario.reference_table.shape)
    taken = _tabulated(actions[:, : len(entries.actions)], chosen[1][entries.of_state :], [])
    return TableViewer(viewer.noise, entries, viewer.state_table(states), taken)


def _check(entries: Entries, scenario: Scenario) -> None:
    for each in entries.own:
        if each.read is None and scenario.reference_table is None:
            raise InputError("a View's table is for finite MDPs; give it a function, read")
        if each.read:
            reading = np.ravel(each.read(scenario.public(scenario.reset(jax.random.key(0)))))
            if reading.size != len(each.names) or not np.isfinite(reading).all():
                raise InputError(
                    f"read gives {reading} at a first state; it must give a finite number for "
                    f"each of {', '.join(each.names)}"
                )


def _tabulated(values: NDArray[Any], noise: Any, tables: list[Table]) -> Table:
    """P(reading | row) for independent entries: the `values[row, ·]` with `noise`, and `tables`.

    A noisy entry is read on a fine grid. That is the trapezoid rule for the divergence of normal
    mixtures, whose error falls exponentially with the points in a deviation.
    """
    if not np.isfinite(values).all():
        raise InputError("--sees: the View's reading is not finite in some state")
    blurred = np.asarray(noise, np.float64) > 0
    kinds = np.unique(values[:, ~blurred], axis=0, return_inverse=True)[1].ravel()
    whole = np.asarray(kinds[:, None] == np.arange(kinds.max() + 1), np.float64)
    for column in (values[:, blurred] / np.asarray(noise, np.float64)[blurred]).T:
        near = np.arange(-_POINTS * _REACH, _POINTS * _REACH + 1)
        points = np.unique(np.rint(_POINTS * column)[:, None] + near) / _POINTS
        _check_size(len(column), len(points))
        density = np.exp(-0.5 * (points - column[:, None]) ** 2)
        tables = [*tables, density / density.sum(axis=1, keepdims=True)]
    for table in tables:
        first, second = np.nonzero(whole.T @ table > 1e-12)  # The pairs that can occur.
        _check_size(len(whole), len(first))
        whole = whole[:, first] * table[:, second]
    return np.asarray(whole / whole.sum(axis=1, keepdims=True))


def _check_size(states: int, readings: int) -> None:
    if states * readings > MAX_TABLE:
        raise InputError(
            f"--sees and --look_noise give {readings:,} readings for each of {states:,} states; "
            f"the limit for their product is {MAX_TABLE:,}"
        )
