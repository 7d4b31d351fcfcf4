"""Typed random keys as plain arrays, which NumPy can copy and a checkpoint can hold."""

from typing import Any

import jax
from flax import struct
from jax import Array


class RawKey(struct.PyTreeNode):
    data: Array
    impl: Any = struct.field(pytree_node=False)


def raw(tree: Any) -> Any:
    """`tree` with a `RawKey` in the place of each typed key."""

    def unwrap(leaf: Any) -> Any:
        if not (isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)):
            return leaf
        return RawKey(jax.random.key_data(leaf), jax.random.key_impl(leaf))

    return jax.tree.map(unwrap, tree)


def typed(tree: Any) -> Any:
    """The inverse of `raw`."""
    return jax.tree.map(
        lambda x: jax.random.wrap_key_data(x.data, impl=x.impl) if isinstance(x, RawKey) else x,
        tree,
        is_leaf=lambda x: isinstance(x, RawKey),
    )
