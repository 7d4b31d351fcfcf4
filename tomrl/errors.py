"""The errors that a command shows as one message instead of a traceback."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class TomrlError(Exception):
    """A failure whose message says what happened and what to do about it."""


class InputError(TomrlError, ValueError):
    """A setting or a file is not valid."""


class UnsuitedError(InputError):
    """A method is not defined for this kind of scenario."""


class NumericalError(TomrlError, ArithmeticError):
    """A computation gave no number that can be trusted."""


class StorageError(TomrlError, OSError):
    """A file could not be written."""


def unknown_name(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name outside `known`, with the nearest valid one."""
    names = list(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f" Valid: {', '.join(names)}." if len(names) <= 24 else ""
    return InputError(f"{what}: {name!r} is not known.{hint}{listing}")


def require(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise TomrlError(
            f"{error.name} is missing; install it, or tomrl's [{extra}] extra"
        ) from None
