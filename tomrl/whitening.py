"""Adam's steps for an `Mlp`, taken where each layer's inputs are uncorrelated and of one size.

A layer's inputs mostly move together, so plain steps mostly shift its output everywhere at once.
Within a trust region that leaves no room for a change that tells one state from another.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_DAMPING = 0.01  # Of the inputs' mean square. No rarer direction is magnified further.


def fit(params: Any, inputs: Array, weight: Array) -> dict[str, Array]:
    """For each layer, the inverse root of the second moments of its `inputs[row, ·]` and a 1."""
    roots = {}
    for name, layer in sorted(params["params"].items()):
        rows = jnp.pad(inputs, ((0, 0), (0, 1)), constant_values=1.0)
        sizes, axes = jnp.linalg.eigh((rows.T * weight) @ rows / weight.sum())
        roots[name] = axes * jax.lax.rsqrt(jnp.maximum(sizes, 0) + _DAMPING * sizes.mean()) @ axes.T
        inputs = jax.nn.relu(inputs @ layer["kernel"] + layer["bias"])
    return roots


def apply(roots: dict[str, Array] | None, change: Any) -> Any:
    """Takes a gradient there, or a step back. With no `roots` nothing changes."""
    if roots is None:
        return change
    both = {
        name: roots[name] @ jnp.vstack([layer["kernel"], layer["bias"]])
        for name, layer in change["params"].items()
    }
    return {"params": {name: {"kernel": x[:-1], "bias": x[-1]} for name, x in both.items()}}
