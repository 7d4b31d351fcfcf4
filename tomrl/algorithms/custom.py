"""Takes in a method, which may be a user's, and says what is wrong with it before it trains."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tomrl.algorithms.base import Algorithm, MethodConfig, Transition
from tomrl.errors import InputError

_KINDS: dict[type, type] = {bool: np.bool_, int: np.int32, float: np.float32}


@dataclasses.dataclass(frozen=True)
class Config(MethodConfig):
    """A user's method changes no default, and may run on any scenario."""

    tabular = discrete = remembers = True


def traced(algorithm: Any) -> Algorithm:
    """With its plain numbers as arrays."""
    if not isinstance(algorithm, Algorithm):
        kind = type(algorithm).__name__
        raise InputError(f"the factory returned {kind}; it must return a tomrl.Algorithm")
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x, _KINDS.get(type(x)))), algorithm)


def check(algorithm: Algorithm, state: Any, example: Transition) -> None:
    """Meant to be traced for its shapes alone."""
    update, key, seen = jnp.int32(0), jax.random.key(0), example.observation
    for path, leaf in jax.tree.leaves_with_path(state):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            name = jax.tree_util.keystr(path)
            raise InputError(
                f"init keeps a key as state{name}; use the one that each call is given"
            )
    explored, draw = algorithm.explore(state, seen, update, key)
    _require_like("explore's draws", draw, example.draw)
    _require_like("explore's state", explored, state)
    _require_like("learn's state", algorithm.learn(state, example, update, key), state)
    _require_like("learn_round's state", algorithm.learn_round(state, update, key), state)
    for hook in ("aimed", "restrained"):
        if (changed := getattr(algorithm, hook)(state, jnp.ones(()))) is not None:
            _require_like(f"{hook}'s state", changed, state)
    for name, figure in algorithm.diagnostics(state).items():
        if jnp.ndim(figure) or name in ("update", "seed", "return", "success_rate"):
            raise InputError(f"diagnostics[{name!r}] must be one number, under a name of its own")
    params, one = algorithm.deploy(state), jax.tree.map(lambda leaf: leaf[0], seen)
    draw = algorithm.policy(params, one).draw(key)
    _require_like("policy's draw", draw, example.draw[0])
    _require_like("log_ratio", algorithm.log_ratio(params, one), jnp.zeros(()))


def _require_like(what: str, found: Any, wanted: Any) -> None:
    fields: list[Any] = [jax.tree.structure(each) for each in (found, wanted)]
    if fields[0] != fields[1]:
        raise InputError(f"{what} is {fields[0]}; it must be {fields[1]}")
    for (path, new), old in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(wanted), strict=True
    ):
        has, needs = (f"{jnp.result_type(x)}{list(jnp.shape(x))}" for x in (new, old))
        if has != needs:
            raise InputError(f"{what}{jax.tree_util.keystr(path)} is {has}; it must be {needs}")
