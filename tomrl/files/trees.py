"""Pytrees as named arrays, the form in which files hold them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError

Arrays = dict[str, NDArray[Any]]


def flatten(tree: Any, prefix: str) -> dict[str, Any]:
    """Leaves under their paths, such as `state.agent.dual.multiplier`."""
    return {
        ".".join([prefix, *(jax.tree_util.keystr((key,), simple=True) for key in path)]): leaf
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def unflatten(arrays: Mapping[str, NDArray[Any]], like: Any, prefix: str) -> Any:
    """The inverse of `flatten`, for a tree with the shapes of `like`."""
    leaves = []
    for name, leaf in flatten(like, prefix).items():
        array = arrays.get(name) if leaf.size else np.zeros(leaf.shape, leaf.dtype)
        if array is None or array.shape != leaf.shape:
            raise InputError(f"what is stored does not belong to this run: {name} differs")
        leaves.append(array)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def with_row(rows: Any, index: int, row: Any) -> Any:
    """A tree like `rows`, with `row` at that index of every leaf. Nothing is changed in place."""

    def changed(leaf: NDArray[Any], new: Any) -> NDArray[Any]:
        if np.array_equal(leaf[index], new):
            return leaf
        copy = leaf.copy()
        copy[index] = new
        return copy

    return jax.tree.map(changed, rows, row)


def section(arrays: Mapping[str, NDArray[Any]], prefix: str) -> Arrays:
    """The inverse of `flatten`, for a flat dictionary."""
    names = sorted(name for name in arrays if name.startswith(f"{prefix}."))
    return {name.removeprefix(f"{prefix}."): arrays[name] for name in names}


def nested(arrays: Mapping[str, NDArray[Any]], prefix: str) -> Any:
    """The inverse of `flatten`, with a dictionary for each node of the tree."""
    if not (below := section(arrays, prefix)):
        return arrays[prefix]
    return {key: nested(below, key) for key in {name.partition(".")[0] for name in below}}
