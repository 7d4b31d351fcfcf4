"""Work that only some learners need. Under `vmap`, `jax.lax.cond` would always do all of it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def where(needed: Array, work: Callable[[], T], otherwise: T) -> T:
    """The result of the `work` where it is `needed`. It is skipped if no learner needs it."""
    done = jax.lax.cond(_anyone(needed), work, lambda: otherwise)
    chosen: T = jax.tree.map(functools.partial(jnp.where, needed), done, otherwise)
    return chosen


@jax.custom_batching.custom_vmap
def _anyone(needed: Array) -> Array:
    return needed


@_anyone.def_vmap
def _(size: int, batched: Any, needed: Array) -> tuple[Array, bool]:
    return _anyone(needed.any()), False
