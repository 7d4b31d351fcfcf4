"""Moves a task's state, which may be any pytree, to where a look would show a given vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def nearest(state: Any, show: Callable[[Any], Array], public: Array) -> Any:
    """One Gauss-Newton step on its real numbers, which is exact if `show` is linear."""
    leaves, tree = jax.tree.flatten(state)
    real = [i for i, leaf in enumerate(leaves) if _is_real(leaf)]

    def whole(parts: list[Array]) -> Any:
        moved = dict(zip(real, parts, strict=True))
        return jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])

    if not real:
        return state
    start = [jnp.asarray(leaves[i]) for i in real]
    shown, forward = jax.linearize(lambda parts: jnp.float32(show(whole(parts))), start)
    backward = jax.linear_transpose(forward, start)
    move, _ = jax.scipy.sparse.linalg.cg(
        lambda parts: backward(forward(parts))[0], backward(public - shown)[0], maxiter=public.size
    )
    return whole([old + jnp.nan_to_num(change) for old, change in zip(start, move, strict=True)])


def sensed(state: Any, sense: Callable[[Any, Array], Any], public: Array) -> Any:
    """By the task's own `sense`, but without latching a flag, for which only a step may pay."""
    direction = jnp.sqrt(2.0 + jnp.arange(public.size))  # No sum of its entries vanishes.
    moved, slopes = jax.jvp(lambda shown: sense(state, shown), (public,), (direction,))

    def chosen(old: Array, new: Array, slope: Array) -> Array:
        if _is_real(new):
            return jnp.where(slope != 0, new, old)
        return old if new.dtype == bool else new

    return jax.tree.map(chosen, state, moved, slopes)


def _is_real(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.asarray(leaf).dtype, jnp.floating))
