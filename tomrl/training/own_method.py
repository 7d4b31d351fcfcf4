"""Rebuilds the policy of a user's own algorithm, by running its factory again."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from tomrl.algorithms import registry
from tomrl.algorithms.base import Algorithm, Setup
from tomrl.errors import InputError
from tomrl.files import trees
from tomrl.policies.file import Description, PolicyFile
from tomrl.scenarios.watched import WatchedEnv
from tomrl.training import loop

_PROBES = 8


def rebuild(description: Description, env: WatchedEnv) -> tuple[Algorithm, Any]:
    """The algorithm, and the shapes of training's state with a leading axis over seeds."""
    flags: Mapping[str, Any] = description.actor["flags"]
    setup = Setup(env.scenario, description.gap_laws, flags)
    algorithm = registry.make(flags["method"], flags["method_options"], setup)
    init = jax.vmap(lambda seed: loop.init(env, algorithm, seed, flags["envs"]))
    return algorithm, jax.eval_shape(init, np.array(description.seeds))


def read(file: PolicyFile, env: WatchedEnv) -> tuple[Algorithm, Any]:
    """The algorithm and the `params` of all seeds, unless its code now makes another policy."""
    algorithm, state = rebuild(file.description, env)
    like = jax.eval_shape(jax.vmap(lambda own: algorithm.deploy(own.agent)), state)
    params = trees.unflatten(file.arrays, like, "learned.policy")
    if trees.section(file.arrays, "probes"):  # A run from before policy files has none.
        seen = trees.unflatten(file.arrays, jax.eval_shape(_some, state), "probes.seen")
        for name, found in trees.flatten(_laws(algorithm, params, seen), "probes.laws").items():
            before = file.arrays.get(name, np.array(np.nan))
            if found.shape != before.shape or not np.allclose(found, before, 1e-3, 1e-4):
                raise InputError(
                    f"--method={file.description.actor['flags']['method']} acts otherwise than "
                    "when this run was trained; restore its code"
                )
    return algorithm, params


def probes(algorithm: Algorithm, params: Any, state: loop.TrainState) -> trees.Arrays:
    """A few observations and the policy at each, by which `read` knows that code again."""
    seen = _some(state)
    return trees.flatten({"seen": seen, "laws": _laws(algorithm, params, seen)}, "probes")


def _some(state: loop.TrainState) -> Any:
    return jax.tree.map(lambda x: x[:, :_PROBES], state.episode.timestep.observation)


def _laws(algorithm: Algorithm, params: Any, seen: Any) -> Any:
    """For each seed, π at each observation and the share of episodes that follow π."""

    def law(params: Any, seen: Any) -> Any:
        policies = jax.vmap(algorithm.policy, (None, 0))(params, seen)
        return jax.tree.leaves((policies, algorithm.deceptive_share(params)))

    return jax.jit(jax.vmap(law))(params, seen)  # Traced anew, as the code may have changed.
