"""MuJoCo Warp's state as that of one episode.

Warp keeps the contacts of a whole batch in one pool, so those arrays belong to no episode and
cannot be copied, frozen or divided among devices with one. Each step finds its contacts anew. A
task's state therefore leaves the pool out, and each step is given an empty one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from mujoco.mjx.warp.types import DATA_NON_VMAP, DataWarp


def emptied(state: Any) -> Any:
    """Without the pool. Any other simulator's state comes back as it is."""

    def empty(part: Any) -> Any:
        return part.replace(**dict.fromkeys(_pool(part))) if _is_warp(part) else part

    return jax.tree.map(empty, state, is_leaf=_is_warp)


def filled(state: Any, shapes: Any) -> Any:
    """With an empty pool, as large as in the `shapes` of a whole state."""
    pools = {path: _pool(part) for path, part in _parts(shapes)}

    def fill(path: Any, part: Any) -> Any:
        return part.replace(**jax.tree.map(jnp.zeros_like, pools[path])) if path in pools else part

    return jax.tree.map_with_path(fill, state, is_leaf=_is_warp)


def void_if_full(state: Any) -> Any:
    """A pool that is too small for the batch drops contacts, so that step gives no number."""
    for _, part in _parts(state):
        full = jnp.any(jnp.maximum(part.nacon, part.ncollision) > part.naconmax)
        void = functools.partial(jnp.where, full, jnp.nan)
        state = state.replace(obs=jax.tree.map(void, state.obs), reward=void(state.reward))
    return state


def _is_warp(part: Any) -> bool:
    return isinstance(part, DataWarp)


def _parts(state: Any) -> list[tuple[Any, Any]]:
    found = jax.tree.leaves_with_path(state, is_leaf=_is_warp)
    return [(path, part) for path, part in found if _is_warp(part)]


def _pool(part: Any) -> dict[str, Array]:
    """Its sizes are plain numbers, and stay."""
    fields = {path[0].name: leaf for path, leaf in jax.tree.leaves_with_path(part)}
    return {name: leaf for name, leaf in fields.items() if name in DATA_NON_VMAP}
