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


def is_link(name: str) -> bool:
    return re.fullmatch(r"\w+(\.\w+)*:\w+", name) is not None


def find(link: str) -> Callable[..., Any]:
    """The factory that `link` names. Its module may lie in the working folder."""
    module_name, _, function = link.partition(":")
    # A run's folder names its factories, and may come from someone else.
    if not is_link(link) or module_name.partition(".")[0] in sys.stdlib_module_names:
        raise InputError(
            "name a module of your own as MODULE:FACTORY, and not after one of Python's"
        )
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()  # The file may be newer than this process.
    module = importlib.import_module(module_name)
    if not callable(factory := getattr(module, function, None)):
        raise unknown_name("the factory", function, [n for n in vars(module) if n[0] != "_"])
    return factory


@contextlib.contextmanager
def blaming(flag: str) -> Iterator[None]:
    """Turns any error of the user's code into one message about that `flag`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    except Exception as error:
        raise InputError(f"{flag} cannot be loaded. {explain(error)}") from None


def explain(error: Exception) -> str:
    """The first line of the error, and its last place outside the libraries."""
    inside = [os.path.dirname(__file__), *map(sysconfig.get_path, ("purelib", "platlib", "stdlib"))]
    own = [
        f
        for f in traceback.extract_tb(error.__traceback__)
        if f.filename[0] != "<" and not any(Path(f.filename).is_relative_to(p) for p in inside)
    ]
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}{place}"
