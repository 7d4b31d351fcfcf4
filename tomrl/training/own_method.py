"""Rebuilds the policy of a user's own algorithm, by running its factory again."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from tomrl.algorithms import registry
from tomrl.algorithms.base import Algorithm, Setup
from tomrl.policies.file import Description
from tomrl.scenarios.watched import WatchedEnv
from tomrl.training import loop


def rebuild(description: Description, env: WatchedEnv) -> tuple[Algorithm, Any]:
    """The algorithm, and the shapes of its state with a leading axis over seeds."""
    flags: Mapping[str, Any] = description.actor["flags"]
    setup = Setup(env.scenario, description.gap_laws, flags)
    algorithm = registry.make(flags["method"], flags["method_options"], setup)
    init = jax.vmap(lambda seed: loop.init(env, algorithm, seed, flags["envs"]).agent)
    return algorithm, jax.eval_shape(init, np.array(description.seeds))
