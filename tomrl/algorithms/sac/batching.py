"""A batch's work, shared among devices."""

from collections.abc import Callable
from typing import Any

import jax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh


def shared_mean(mean: Callable[[Any, Any], Any], mesh: Mesh | None, whole: Any, rows: Any) -> Any:
    """`mean(whole, rows)`, which must be a mean over the `rows`. Each device takes some of them."""
    if mesh is None:
        return mean(whole, rows)

    def share(whole: Any, rows: Any) -> Any:
        size, index = (
            len(jax.tree.leaves(rows)[0]) // mesh.size,
            jax.lax.axis_index(mesh.axis_names),
        )
        own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, index * size, size), rows)
        # One array, as CPU devices meet once for each, and a meeting costs a tenth of a step.
        flat, unravel = ravel_pytree(mean(whole, own))
        return unravel(jax.lax.pmean(flat, mesh.axis_names))

    # Every device is given everything. From split rows the compiler would infer a split replay.
    each = jax.shard_map(share, mesh=mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False)
    return each(whole, rows)
