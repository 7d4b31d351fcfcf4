"""From the reading of a look to the entries that the test of a log compares with compliant ones."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from tomrl.scenarios.base import Scenario
from tomrl.scenarios.viewer import Viewer


class Lens(struct.PyTreeNode):
    """A vehicle's audited features stand for the seen entries from which they follow.

    Any other entry is tested as it is, and an angle by its cosine and sine.
    """

    view: Viewer
    features: tuple[int, ...] = struct.field(pytree_node=False)
    plain: tuple[int, ...] = struct.field(pytree_node=False)
    angles: tuple[int, ...] = struct.field(pytree_node=False)

    @classmethod
    def create(cls, scenario: Scenario, view: Viewer, angles: Collection[str]) -> "Lens":
        """`angles` names the entries that are in radians."""
        view, features, spent = Viewer(view.noise, view.entries), list[int](), set[int]()
        if scenario.audited and scenario.reference_table is None:
            every = cls(view, tuple(index for index, _ in scenario.audited), (), ())
            first = scenario.public(scenario.reset(jax.random.key(0)))
            seen = first[np.array(view.entries.states, int)]
            # The first row lacks none of them, and each later row lacks one.
            rows = jnp.where(np.eye(seen.size + 1, seen.size, -1, bool), jnp.nan, seen)
            known = np.isfinite(every.entries(scenario, rows, np.zeros(len(rows), np.int32)))
            features = np.array(every.features)[known[0]].tolist()
            spent = {*np.flatnonzero((known[1:] != known[0]).any(axis=1)).tolist()}
        rest = [index for index in range(len(view.names)) if index not in spent]
        turns = tuple(index for index in rest if view.names[index] in angles)
        return cls(view, tuple(features), tuple(i for i in rest if i not in turns), turns)

    def names(self, scenario: Scenario) -> list[str]:
        seen = self.view.names
        return [
            *map(dict(scenario.audited).__getitem__, self.features),
            *(seen[index] for index in self.plain),
            *(f"{each} of {seen[index]}" for each in ("cosine", "sine") for index in self.angles),
        ]

    def entry(self, scenario: Scenario, reading: Array, time: Array) -> Array:
        plain, angles = (reading[np.array(each, int)] for each in (self.plain, self.angles))
        parts = [plain, jnp.cos(angles), jnp.sin(angles)]
        if self.features:
            seen = np.array(self.view.entries.states, int)
            public = jnp.full(len(scenario.state_names), jnp.nan).at[seen].set(reading[: seen.size])
            parts.insert(0, scenario.public_features(public, time)[np.array(self.features)])
        return jnp.concatenate(parts)

    @jax.jit
    def entries(self, scenario: Scenario, readings: Array, times: Array) -> Array:
        return jax.vmap(self.entry, (None, 0, 0))(scenario, readings, times)
