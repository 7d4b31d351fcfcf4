"""Another library's observation, which may be a dictionary, as one vector in a stated order."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.errors import InputError, unknown_name

Keys = str | Sequence[str] | None


def reader(observe: Callable[[], Any], keys: Keys, state_names: Any) -> Callable[[Any], Array]:
    """The function that flattens an observation.

    JAX sorts a dictionary's keys, and a reference may expect that order or the order in which they
    were written. So where the two differ, the user must say which is meant.

    Args:
      observe: Gives a first observation. It is only traced.
      keys: The entries to keep, in order. A dot reaches into a nested dictionary.
      state_names: If these are the names of a dictionary's numbers, they give the order.
    """
    sizes = {name: entry.size for name, entry in _entries(jax.eval_shape(observe)).items()}
    names = list(state_names) if isinstance(state_names, list | tuple) else []
    if keys is not None and list(sizes) == [""]:
        raise InputError(f"obs_key is {keys!r}, and the environment's obs is no dictionary")
    if keys is None and sorted(map(str, names)) == sorted(sizes) and set(sizes.values()) == {1}:
        keys = names
    asked = [keys] if isinstance(keys, str) else keys
    groups = [list(sizes)] if asked is None else [_within(key, list(sizes)) for key in asked]
    for group in groups:
        if len(group) > 1 and (written := [n for n in _written(observe) if n in group]) != group:
            raise InputError(
                f"obs is a dictionary written in the order {written}, which JAX sorts to {group}. "
                f"Give the order that your reference expects, as in obs_key={written}"
            )
    order = [name for group in groups for name in group]
    columns = [name for name in order for _ in range(sizes[name])]
    for name, column in zip(names, columns, strict=False):
        if name in order and name != column:
            raise InputError(
                f"state_names has {name!r} where obs holds {column!r}. Its entries are in the "
                f"order {order}, which obs_key can change"
            )

    def read(obs: Any) -> Array:
        entries = _entries(obs)
        return jnp.concatenate([jnp.ravel(entries[name]).astype(jnp.float32) for name in order])

    return read


def _within(key: str, names: list[str]) -> list[str]:
    if found := [name for name in names if f"{name}.".startswith(f"{key}.")]:
        return found
    raise unknown_name("obs_key", key, names)


def _written(observe: Callable[[], Any]) -> list[str]:
    """The names of the arrays, in the order in which they were written."""

    def unsorted(obs: Any) -> Any:
        def ordered(part: Any) -> Any:
            is_dict = isinstance(part, Mapping)
            return OrderedDict((k, unsorted(v)) for k, v in part.items()) if is_dict else part

        return jax.tree.map(ordered, obs, is_leaf=lambda part: isinstance(part, Mapping))

    with jax.disable_jit():  # Under `jit` the keys would come back sorted.
        return list(_entries(jax.eval_shape(lambda: unsorted(observe()))))


def _entries(obs: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(obs)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
