"""Puts a learner together from the parts that a run's flags name."""

from typing import Any

from tomrl.algorithms.base import Algorithm, Setup
from tomrl.algorithms.dual import make_dual
from tomrl.algorithms.options import Baselines
from tomrl.algorithms.sac.actor_critic import ResidualActor
from tomrl.algorithms.sac.config import SacConfig, Shapes
from tomrl.algorithms.sac.kl_sac import KlSac
from tomrl.algorithms.sac.shield import ShieldedActor
from tomrl.algorithms.sac.views import BlindView, View
from tomrl.algorithms.tabular.learner import Tabular
from tomrl.algorithms.two_stage.learner import TwoStage


def soft_learner(setup: Setup) -> Algorithm:
    """The Gibbs policy in closed form where states can be counted, and otherwise KL-SAC."""
    if setup.scenario.reference_table is not None:
        return Tabular.create(setup)
    if setup.flags["learner"] == "two-stage":
        return TwoStage.create(setup)
    return KlSac(**sac_parts(setup))


def sac_parts(setup: Setup) -> dict[str, Any]:
    """The fields of a `KlSac`. Any method may borrow a baseline's part by that part's flag."""
    flags, parts, horizon = setup.flags, setup.read(Baselines), setup.scenario.horizon
    sizes = (flags[name] for name in ("envs", "batch_size", "width", "classifier_width"))
    steps = max(flags["replay_size"] // flags["envs"], 2 * horizon)
    shield: list[Any] = [parts.shield, parts.shield_radius] if parts.shielded else []
    look_rate: Any = 1 / setup.laws[-1].mean
    return {
        "config": setup.read(SacConfig),
        "actor": (ShieldedActor if shield else ResidualActor)(flags["caution"], *shield),
        "view": BlindView(look_rate) if parts.blind else View(),
        "dual": make_dual(setup),
        "shapes": Shapes._make([*sizes, steps, flags["classifier_episodes"] * horizon]),
        "explorers": flags["envs"] // 4,
        "reference_episodes": flags["reference_episodes"],
    }
