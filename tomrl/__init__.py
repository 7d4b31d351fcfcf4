"""Deception under intermittent observation.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tomrl import backend as backend  # It must see every fork.
from tomrl.errors import InputError, NumericalError, TomrlError

if TYPE_CHECKING:
    from tomrl import belief, evidence, losses, runtime
    from tomrl.algorithms.base import Algorithm
    from tomrl.algorithms.matching import within_budget
    from tomrl.algorithms.sac.update import Batch, Next, kl_sac_gradients
    from tomrl.bridge.serving import serve
    from tomrl.commands.adapt import adapt
    from tomrl.commands.audit import audit
    from tomrl.commands.benchmark import benchmark
    from tomrl.commands.emulate import emulate
    from tomrl.commands.evaluate import evaluate
    from tomrl.commands.export import export
    from tomrl.commands.fit_reference import FittedReference, fit_reference, load_reference
    from tomrl.commands.gymnasium_env import to_gymnasium
    from tomrl.commands.load import load
    from tomrl.commands.monitor import monitor
    from tomrl.commands.schedule import schedule
    from tomrl.commands.solve import solve
    from tomrl.commands.sweep import sweep
    from tomrl.commands.train import check, train
    from tomrl.policies.base import Policy
    from tomrl.scenarios.brax_adapter import from_brax, to_brax
    from tomrl.scenarios.custom.task import (
        Categorical,
        ClippedGaussian,
        Reference,
        SquashedGaussian,
        Step,
        Task,
    )
    from tomrl.scenarios.gymnax_adapter import from_gymnax
    from tomrl.scenarios.linear.definition import LinearTask
    from tomrl.scenarios.view import View
    from tomrl.suite.agents import Sightings
    from tomrl.suite.track import Detector
    from tomrl.supervisor.auditor.witnesses import Looks, Witness

__version__ = "0.1.0"
__all__ = [
    "Algorithm",
    "Batch",
    "Categorical",
    "ClippedGaussian",
    "Detector",
    "FittedReference",
    "InputError",
    "LinearTask",
    "Looks",
    "Next",
    "NumericalError",
    "Policy",
    "Reference",
    "Sightings",
    "SquashedGaussian",
    "Step",
    "Task",
    "TomrlError",
    "View",
    "Witness",
    "adapt",
    "audit",
    "belief",
    "benchmark",
    "check",
    "emulate",
    "evaluate",
    "evidence",
    "export",
    "fit_reference",
    "from_brax",
    "from_gymnax",
    "kl_sac_gradients",
    "load",
    "load_reference",
    "losses",
    "monitor",
    "runtime",
    "schedule",
    "serve",
    "solve",
    "sweep",
    "to_brax",
    "to_gymnasium",
    "train",
    "within_budget",
]

# Imported on first use, which keeps `tomrl --help` quick.
_HOMES = {
    "algorithms.base": ("Algorithm",),
    "algorithms.matching": ("within_budget",),
    "algorithms.sac.update": ("Batch", "Next", "kl_sac_gradients"),
    "policies.base": ("Policy",),
    "bridge.serving": ("serve",),
    "commands.adapt": ("adapt",),
    "commands.audit": ("audit",),
    "commands.benchmark": ("benchmark",),
    "commands.emulate": ("emulate",),
    "commands.evaluate": ("evaluate",),
    "commands.export": ("export",),
    "commands.fit_reference": ("FittedReference", "fit_reference", "load_reference"),
    "commands.load": ("load",),
    "commands.gymnasium_env": ("to_gymnasium",),
    "commands.monitor": ("monitor",),
    "commands.schedule": ("schedule",),
    "commands.solve": ("solve",),
    "commands.sweep": ("sweep",),
    "commands.train": ("check", "train"),
    "scenarios.brax_adapter": ("from_brax", "to_brax"),
    "scenarios.custom.task": (
        *("Task", "Step", "Reference"),
        *("SquashedGaussian", "ClippedGaussian", "Categorical"),
    ),
    "scenarios.gymnax_adapter": ("from_gymnax",),
    "scenarios.linear.definition": ("LinearTask",),
    "scenarios.view": ("View",),
    "suite.agents": ("Sightings",),
    "suite.track": ("Detector",),
    "supervisor.auditor.witnesses": ("Looks", "Witness"),
}


def __getattr__(name: str) -> Any:
    if name in ("belief", "evidence", "losses", "runtime"):
        return importlib.import_module(f"tomrl.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"tomrl.{module}"), name)
    raise AttributeError(f"module 'tomrl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
