"""Deception under intermittent observation.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tomrl.errors import InputError, NumericalError, TomrlError

if TYPE_CHECKING:
    from tomrl.runs.commands import evaluate, load, train
    from tomrl.runs.solving import solve

__version__ = "0.1.0"
__all__ = ["InputError", "NumericalError", "TomrlError", "evaluate", "load", "solve", "train"]

# Imported on first use, which keeps `tomrl --help` quick.
_HOMES = dict.fromkeys(("evaluate", "load", "train"), "tomrl.runs.commands") | {
    "solve": "tomrl.runs.solving"
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tomrl' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
