"""Users' own code, which a flag names as `package.module:factory`."""

import contextlib
import importlib
import os
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tomrl.errors import InputError, unknown_name

_packages: set[str] = set()  # Those that a flag has named.


def is_link(name: str) -> bool:
    return re.fullmatch(r"\w+(\.\w+)*:\w+", name) is not None


def find(link: str, trained_with: str | None = None) -> Callable[..., Any]:
    """The factory that `link` names. Its module may lie in the working folder.

    Args:
      link: `package.module:factory`.
      trained_with: For a stored run, the file that held the factory, or "" if it recorded none.
    """
    module_name, _, function = link.partition(":")
    # A run's folder names its factories, and may come from someone else.
    if not is_link(link) or module_name.partition(".")[0] in sys.stdlib_module_names:
        raise InputError(
            "name a module of your own as MODULE:FACTORY, and not after one of Python's"
        )
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()  # The file may be newer than this process.
    _packages.add(module_name.partition(".")[0])
    file = module_name.replace(".", "/") + ".py"
    origin = "" if trained_with is None else f" The run was trained with {trained_with or file}."
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):  # One that it imports in turn.
            raise
        raise InputError(
            f"it cannot be loaded. {explain(error)}.{origin} Work in the folder that holds {file}, "
            "or add that folder to PYTHONPATH."
        ) from None
    if not callable(factory := getattr(module, function, None)):
        unknown = unknown_name("the factory", function, [n for n in vars(module) if n[0] != "_"])
        raise InputError(f"{unknown} It was looked for in {source(link) or module_name}.{origin}")
    return factory


def source(link: str) -> str:
    """The file of a factory that has been found. A notebook has none."""
    file = getattr(sys.modules[link.partition(":")[0]], "__file__", None)
    return os.path.abspath(file) if file else ""


@contextlib.contextmanager
def blaming(flag: str) -> Iterator[None]:
    """Turns any error of the user's code into one message about that `flag`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    except Exception as error:
        raise InputError(f"{flag} failed. {explain(error)}") from error


def explain(error: BaseException) -> str:
    """The first line of the error, and its last place in the user's own code."""
    text = next(filter(str.strip, str(error).splitlines()), "")
    return f"{type(error).__name__}: {text}{_place(error)}"


def _place(error: BaseException) -> str:
    """The user's code is that of a factory's package, even if installed, and all that is not."""
    libraries = [sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib")]
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = Path(frame.f_code.co_filename)
        if str(file)[0] == "<" or file.is_relative_to(Path(__file__).parent):
            continue
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in _packages or not any(map(file.is_relative_to, libraries)):
            return f" ({file}, line {line})"
    return ""
