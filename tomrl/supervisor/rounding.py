"""How finely a recording was written down, so that the reference can be written down alike.

Otherwise the witnesses would find the rounding, and convict a compliant agent of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.scenarios.base import Scenario, to_draw

_DECIMALS = range(6, 0, -1)
_PROBE = 20_000  # Rows.


class Grid(NamedTuple):
    """For each column. Whole numbers are not taken for rounding, as an agent may choose them."""

    scale: NDArray[Any]  # 100 for two decimals, and 0 if it is not rounded to decimals.
    half: NDArray[np.bool_]  # Whether it is in half precision.

    @classmethod
    def of(cls, rows: NDArray[Any]) -> "Grid":
        rows = rows[:: -(-len(rows) // _PROBE)].astype(np.float64)
        scale, whole = np.zeros(rows.shape[1], np.float32), (rows == rows.round()).all(axis=0)
        for decimals in _DECIMALS:
            scale[(np.float32(rows.round(decimals)) == rows).all(axis=0) & ~whole] = 10**decimals
        with np.errstate(over="ignore"):
            return cls(scale, (rows.astype(np.float16) == rows).all(axis=0) & ~whole & (scale == 0))

    def snap(self, x: Array) -> Array:
        x = jnp.where(self.half, x.astype(jnp.float16), x)
        return jnp.where(self.scale > 0, jnp.round(x * self.scale) / jnp.maximum(self.scale, 1), x)


class Rounding(NamedTuple):
    state: Grid
    action: Grid

    @classmethod
    def of(cls, states: NDArray[Any], actions: NDArray[Any]) -> "Rounding | None":
        """From rows of a recording. None if nothing is rounded."""
        found = cls(Grid.of(states), Grid.of(actions))
        return found if any(map(np.any, jax.tree.leaves(found))) else None

    def draw(self, scenario: Scenario, state: Array, draw: Array) -> Array:
        """The draw that would be read back from the recorded state and action."""
        action = scenario.limit(scenario.reference(state).action(draw))
        read = to_draw(scenario, self.state.snap(state), self.action.snap(action))
        return read.astype(draw.dtype)


@jax.jit
def recorded(scenario: Scenario, rounding: Rounding, states: Any, draws: Any) -> dict[str, Array]:
    """The fields of episodes `[episode, step, ·]` as they would be read back."""

    def step(state: Array, draw: Array, time: Array) -> dict[str, Array]:
        shown, draw = rounding.state.snap(state), rounding.draw(scenario, state, draw)
        return {"state": shown, "features": scenario.public_features(shown, time), "draw": draw}

    return jax.vmap(jax.vmap(step), (0, 0, None))(states, draws, jnp.arange(scenario.horizon))
