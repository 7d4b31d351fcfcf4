"""Sums into a table that come out the same every time, on an accelerator too.

A GPU adds the values of one cell in whatever order its threads finish, and rounding follows the
order. A resumed run would then differ from an unbroken one, and so would two hosts.
"""

import jax
import jax.numpy as jnp
from jax import Array


def add_at(table: Array, index: tuple[Array, ...], values: Array) -> Array:
    """`table.at[index].add(values)`, for arrays that index the first axes and are within them."""
    return jnp.asarray(
        jax.lax.platform_dependent(
            table, index, values, cpu=lambda t, i, v: t.at[i].add(v), default=add_in_order
        )
    )


def add_in_order(table: Array, index: tuple[Array, ...], values: Array) -> Array:
    """The same by sorting, so that each cell is written once."""
    shape, rest = table.shape[: len(index)], table.shape[len(index) :]
    cells = jnp.ravel_multi_index(jnp.broadcast_arrays(*index), shape, mode="clip")
    values = jnp.broadcast_to(values, (*cells.shape, *rest)).reshape(cells.size, -1)
    order = jnp.argsort(cells.ravel(), stable=True)
    cells = cells.ravel()[order]

    def join(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return right[0], right[1] + jnp.where((left[0] == right[0])[:, None], left[1], 0)

    sums = jax.lax.associative_scan(join, (cells, values[order].astype(table.dtype)))[1]
    flat, is_last = table.reshape(-1, sums.shape[1]), jnp.append(cells[:-1] != cells[1:], True)
    # The other rows go to places of their own beyond the table, and are dropped.
    places = jnp.where(is_last, cells, len(flat) + jnp.arange(cells.size))
    return flat.at[places].add(sums, mode="drop", unique_indices=True).reshape(table.shape)
