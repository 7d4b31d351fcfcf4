"""Puts a learner together from the parts that a run's flags name."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from tomrl.algorithms import registry
from tomrl.algorithms.base import Algorithm, Setup
from tomrl.algorithms.dual import make_dual
from tomrl.algorithms.matching import matched
from tomrl.algorithms.sac.actor_critic import make_actor
from tomrl.algorithms.sac.config import SacConfig, Shapes
from tomrl.algorithms.sac.kl_sac import KlSac
from tomrl.algorithms.tabular.learner import Tabular
from tomrl.algorithms.tabular.ruled import RuledTable
from tomrl.algorithms.tom.costs import ActionCosts, Costs
from tomrl.algorithms.tom.learner import Tom
from tomrl.policies.residual import Residual

_RULES, _TABLE_RULES = 5, 200  # Settings that are tried. On a table each costs next to nothing.


def soft_learner(setup: Setup, costs: type[Costs] = Costs) -> Algorithm:
    """The Gibbs policy in closed form where states can be counted, and otherwise networks."""
    if setup.scenario.reference_table is not None:
        return Tabular.create(setup)
    method = registry.config(setup.flags["method"], setup.flags["matched"])
    if method.default_learner or setup.scenario.choices:
        return Tom.create(setup, costs)
    return KlSac(**sac_parts(setup))


def constant_temperature(setup: Setup) -> Algorithm:
    """A `soft_learner` that pays for Δ alone, and as much at every step."""
    if setup.scenario.reference_table is not None:
        setup = dataclasses.replace(setup, flags={**setup.flags, "ratio_floor": 0, "ratio_cap": 0})
    return soft_learner(setup, ActionCosts)


def under_rule(setup: Setup, rules: Callable[[int], Any]) -> Algorithm:
    """A selfish learner. `rules(count)` gives that many blends and switches to choose among."""
    if setup.flags["matched"] and setup.scenario.reference_table is not None:
        return RuledTable.create(setup, rules=jnp.asarray(rules(_TABLE_RULES), jnp.float32))
    return matched(soft_learner(setup), setup, rules(_RULES))


def sac_parts(setup: Setup, kind: type[Residual] = Residual) -> dict[str, Any]:
    """The fields of a `KlSac`. Any method may borrow a baseline's part by that part's flag."""
    flags, horizon = setup.flags, setup.scenario.horizon
    sizes = (flags[name] for name in ("envs", "batch_size", "width", "classifier_width"))
    steps = max(flags["replay_size"] // flags["envs"], 2 * horizon)
    return {
        "config": setup.read(SacConfig),
        "actor": kind(make_actor(setup), setup.blind_rate),
        "dual": make_dual(setup),
        "shapes": Shapes._make([*sizes, steps, flags["classifier_episodes"] * horizon]),
        "explorers": flags["envs"] // 4,
        "reference_episodes": flags["reference_episodes"],
    }
