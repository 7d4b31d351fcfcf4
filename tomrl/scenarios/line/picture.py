"""x against time."""

from tomrl.scenarios.custom.picture import tracks

__all__ = ["tracks"]
