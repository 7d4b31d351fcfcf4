"""When looks happen: gap laws, tokens, and beliefs about being watched.

The age k is the number of steps since the last look. An array over ages has age k at index k - 1.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tomrl.belief.age_filter import (
        condition_ages,
        filter_step,
        look_probability,
        make_schedule,
        start_ages,
    )
    from tomrl.belief.laws import GapLaw, parse_gaps
    from tomrl.belief.renewal import Channel, sample_looks

__all__ = [
    "Channel",
    "GapLaw",
    "condition_ages",
    "filter_step",
    "look_probability",
    "make_schedule",
    "parse_gaps",
    "sample_looks",
    "start_ages",
]


def __getattr__(name: str) -> Any:
    """Imports on first use, as help and the robots' drivers read this package without JAX."""
    for home in ("laws", "renewal", "age_filter") if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"{__name__}.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
