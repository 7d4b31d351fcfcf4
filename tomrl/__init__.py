"""Deception under intermittent observation.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tomrl.errors import InputError, NumericalError, TomrlError

if TYPE_CHECKING:
    from tomrl import runtime
    from tomrl.bridge.serving import serve
    from tomrl.runs.auditing import audit
    from tomrl.runs.commands import check, evaluate, export, load, train
    from tomrl.runs.emulating import emulate
    from tomrl.runs.monitoring import monitor
    from tomrl.runs.scheduling import schedule
    from tomrl.runs.solving import solve
    from tomrl.runs.sweeping import sweep
    from tomrl.scenarios.brax_adapter import from_brax, to_brax
    from tomrl.scenarios.task import Reference, Step, Task

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "NumericalError",
    "Reference",
    "Step",
    "Task",
    "TomrlError",
    "audit",
    "check",
    "emulate",
    "evaluate",
    "export",
    "from_brax",
    "load",
    "monitor",
    "runtime",
    "schedule",
    "serve",
    "solve",
    "sweep",
    "to_brax",
    "train",
]

# Imported on first use, which keeps `tomrl --help` quick.
_HOMES = {
    "runs.commands": ("check", "evaluate", "export", "load", "train"),
    "bridge.serving": ("serve",),
    "runs.emulating": ("emulate",),
    "runs.monitoring": ("monitor",),
    "runs.solving": ("solve",),
    "runs.sweeping": ("sweep",),
    "runs.auditing": ("audit",),
    "runs.scheduling": ("schedule",),
    "scenarios.brax_adapter": ("from_brax", "to_brax"),
    "scenarios.task": ("Reference", "Step", "Task"),
}


def __getattr__(name: str) -> Any:
    if name == "runtime":
        return importlib.import_module("tomrl.runtime")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"tomrl.{module}"), name)
    raise AttributeError(f"module 'tomrl' has no attribute {name!r}")
