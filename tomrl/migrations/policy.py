"""The policy file of a run that was stored without one: from its checkpoint or `deployed.npz`."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from tomrl import plugins
from tomrl.belief import law_file
from tomrl.files import trees
from tomrl.files.names import CHECKPOINTS
from tomrl.files.text import check_format, read_npz
from tomrl.files.trees import Arrays
from tomrl.migrations import checkpoint, config
from tomrl.policies import kinds
from tomrl.policies.file import Description, PolicyFile
from tomrl.scenarios.base import Scenario

_DEPLOYED = "deployed.npz"
# For each learner: where its state kept each part of the policy, and each figure.
_LEARNERS = (
    {
        "round.actor.target_params": "learned.policy.actor.network",
        "units": "learned.policy.actor.units",
        "round.price.share": "learned.policy.actor.share figures.deceptive_share",
        "round.classifier.target_params": "learned.policy.classifier",
        "tails": "learned.policy.tails",
        "round.survival": "learned.policy.survival",
        "round.price.multiplier": "figures.multiplier",
    },
    {
        "average": "learned.policy.actor",
        "classifier.target_params": "learned.policy.classifier",
        "dual.multiplier": "figures.multiplier",
    },
    {
        "plan.log_policy": "learned.policy.log_policy",
        "plan.log_ratio": "learned.policy.log_ratio",
        "dual.multiplier": "figures.multiplier",
    },
    {
        "centre": "learned.policy.centre",
        "scale": "learned.policy.scale",
        "actor.target_params": "learned.policy.actor",
    },
    {
        "choice": "learned.policy",
        "price": "figures.multiplier",
        "success": "figures.planned_success",
        "divergence": "figures.planned_divergence",
    },
)


def read(folder: Path, document: dict[str, Any], scenario: Scenario) -> PolicyFile | None:
    """`document` is the run's `config.json`. None means that it has learned nothing yet."""
    settings = config.stated(document)
    laws = [law_file.from_document(law) for law in document["laws"]]
    own = {"kind": kinds.OWN, "flags": settings}
    description = Description.create(own, settings, laws)
    if (folder / _DEPLOYED).is_file():
        arrays = read_npz(folder / _DEPLOYED)
        check_format({"format": (version := arrays.pop("format").item())}, 2, folder / _DEPLOYED)
        arrays = checkpoint.upgrade(arrays, version)
    elif not (arrays := _from_checkpoint(folder, description, scenario)):
        return None
    if plugins.is_link(settings["method"]):
        return PolicyFile(description, arrays)
    actor = _actor(arrays, "learned.policy", settings, laws[-1].mean, scenario)
    return PolicyFile(description._replace(actor=actor), arrays)


def _from_checkpoint(folder: Path, description: Description, scenario: Scenario) -> Arrays:
    from tomrl.training import own_method

    if (found := checkpoint.load(folder / CHECKPOINTS)) is None:
        return {}
    state = found.arrays
    arrays = _moved(state, "state.belief", "learned.belief") | _moved(state, "history", "history")
    arrays["progress"] = np.array([found.update, *state["seconds"]])
    if not plugins.is_link(description.actor["flags"]["method"]):
        return arrays | _deployed(trees.section(state, "state.agent"))
    algorithm, shapes = own_method.rebuild(description, description.env(scenario))
    params, figures = jax.vmap(lambda own, _: (algorithm.deploy(own), algorithm.diagnostics(own)))(
        trees.unflatten(state, shapes.agent, "state.agent"), np.array(description.seeds)
    )
    figures = {name: figures[name] for name in figures.keys() - {"evidence", "critic_loss"}}
    learned = trees.flatten(params, "learned.policy") | trees.flatten(figures, "figures")
    return arrays | jax.device_get(learned)


def _deployed(agent: Arrays) -> Arrays:
    """The policy and the figures in the state of a built-in learner."""
    if inner := trees.section(agent, "inner"):
        arrays, share = _deployed(inner), agent["share"]
        rule = agent.get("rule", np.zeros((len(share), 0), np.float32))
        figures = dict(zip(("blend", "switch"), rule.T, strict=False)) | {"deceptive_share": share}
        return (
            _moved(arrays, "learned.policy", "learned.policy.inner")
            | _moved(arrays, "figures", "figures")
            | trees.flatten({"rule": rule, "share": share}, "learned.policy")
            | trees.flatten(figures, "figures")
        )
    places = next(each for each in _LEARNERS if _moved(agent, next(iter(each)), ""))
    arrays = {"figures.multiplier": np.zeros(len(next(iter(agent.values()))), np.float32)}
    for old, names in places.items():
        for new in names.split():
            arrays |= _moved(agent, old, new)
    return arrays


def _moved(arrays: Arrays, old: str, new: str) -> Arrays:
    """The array named `old`, or the tree under that name, with the name `new`."""
    names = (name for name in arrays if f"{name}.".startswith(f"{old}."))
    return {new + name.removeprefix(old): arrays[name] for name in names}


def _actor(
    arrays: Arrays, prefix: str, settings: dict[str, Any], mean_gap: float, scenario: Scenario
) -> dict[str, Any]:
    """The kind that has these arrays. It adds those that checkpoints left out for being empty."""
    params, remembers = trees.nested(arrays, prefix), settings["evidence"] == "last-look"
    if not isinstance(params, dict):
        return {"kind": "planned"}
    if "inner" in params:
        inner = _actor(arrays, f"{prefix}.inner", settings, mean_gap, scenario)
        return {"kind": "budgeted", "inner": inner}
    if "log_policy" in params:
        return {"kind": "table", "remembers": remembers}
    if "centre" in params:
        return {"kind": "cloned"}
    head = {"kind": "gaussian", "caution": settings["caution"], "boost": settings["boost"]}
    if settings["shield"] <= 1:
        head |= {"kind": "shielded", "threshold": settings["shield"]}
        head |= {"radius": settings["shield_radius"]}
    if scenario.choices:
        head = {"kind": "gibbs", "floor": 0.4 * min(1 / mean_gap, 0.1)}
    shared = {"head": head, "look_rate": 1 / mean_gap if settings["blind"] else None}
    if "units" not in params["actor"]:
        return {"kind": "imitator" if settings["method"] == "gail" else "residual", **shared}
    empty = np.zeros((settings["seeds"], 0), np.float32)
    for name in ("private_mean", "private_std"):
        arrays.setdefault(f"{prefix}.actor.units.{name}", empty)
    if not scenario.ends:
        arrays.pop(f"{prefix}.survival", None)
    return {
        "kind": "standardised",
        **shared,
        "mean_gap": mean_gap,
        "has_tails": float(settings["tails"]),
        "recall": {"kind": "last-look", "mean_gap": mean_gap} if remembers else None,
        "octaves": settings["octaves"],
    }
