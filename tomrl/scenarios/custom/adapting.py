"""What every adapter needs: copies of wrappers, and a state whose types never change."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def altered(env: Any, /, **attributes: Any) -> Any:
    """A shallow copy. `copy.copy` recurses without end in a wrapper that forwards attributes."""
    twin = object.__new__(type(env))
    vars(twin).update(vars(env) | attributes)
    return twin


def typing_for(first: Any, step: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Gives a state the types that hold all its values, from the shapes of the `first` one.

    Many environments start a field as the whole number 0, and give it its real type on a step.
    """

    def wider(old: Any, new: Any) -> Any:
        kind = old.dtype if old.dtype == new.dtype else jnp.result_type(old, new)
        return jax.ShapeDtypeStruct(old.shape, kind)

    kinds, previous = first, None
    while previous is None or jax.tree.leaves(kinds) != jax.tree.leaves(previous):
        stepped = jax.eval_shape(step, kinds)
        if jax.tree.structure(stepped) != jax.tree.structure(kinds):  # type: ignore[operator]
            return lambda state: state  # The check of the task names this fault.
        kinds, previous = jax.tree.map(wider, kinds, stepped), kinds
    return lambda state: jax.tree.map(lambda x, kind: jnp.asarray(x, kind.dtype), state, kinds)
