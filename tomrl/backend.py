"""The state that JAX keeps for a whole process, as far as it can break a command.

Nothing here imports JAX, so that a mistake is still refused at once.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tomrl.errors import TomrlError

_X64, _DEVICES = "jax_enable_x64", "jax_num_cpu_devices"
_PRODUCTS = "jax_default_matmul_precision"
# Accelerators multiply in 8 to 11 bits by default, which is coarser than the evidence being priced.
_FULL = "highest"


class _Scopes(threading.local):
    def __init__(self) -> None:
        self.open: list[contextlib.ExitStack] = []


_scopes = _Scopes()
_started_in: set[int] = set()  # The processes in which JAX was seen to run.


@contextlib.contextmanager
def single_precision() -> Iterator[None]:
    """Inside, JAX computes in full 32 bits, no more and no less. The caller's mode comes back."""
    with contextlib.ExitStack() as stack:
        _scopes.open.append(stack)
        stack.callback(_scopes.open.pop)
        if sys.modules.get("jax"):
            _set_precision(sys.modules["jax"])
        yield


def prepare(jax: Any) -> None:
    """For whoever is about to compute. A user's module may have changed the mode meanwhile."""
    refuse_fork()
    if not _started_in and _runs(jax) and _has_only_python_threads():
        _started_in.add(os.getppid())  # The fork came before this module was imported.
        refuse_fork()
    _set_precision(jax)


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """As `single_precision`, for a step that is called often and stays on this thread."""
    refuse_fork()
    jax = sys.modules["jax"]
    with jax.enable_x64(False), jax.default_matmul_precision(jax.config.values[_PRODUCTS] or _FULL):
        yield


def limit_blas() -> None:
    """Gives NumPy's and SciPy's matrix routines one thread, until `single_precision` ends.

    Ours are small, and the spare threads would spin on cores that have other work.
    """
    import scipy.linalg  # noqa: F401  # It loads a BLAS of its own, which JAX uses too.

    with contextlib.suppress(ImportError):  # An image with only JAX's own libraries lacks it.
        from threadpoolctl import threadpool_limits

        limits = threadpool_limits(1, "blas")
        if _scopes.open:
            _scopes.open[-1].enter_context(limits)


def refuse_fork() -> None:
    if _started_in - {os.getpid()}:
        raise TomrlError(
            "this process was forked from one in which JAX was running, and would hang. Start "
            'workers with spawn, as in multiprocessing.get_context("spawn"), or use tomrl.sweep.'
        )


def _set_precision(jax: Any) -> None:
    """A context sets the mode of this thread alone, and the flag that of the others."""
    stack = _scopes.open[-1] if _scopes.open else contextlib.ExitStack()
    with ThreadPoolExecutor(1) as other:
        if other.submit(getattr, jax.config, _X64).result():
            jax.config.update(_X64, False)
            stack.callback(jax.config.update, _X64, True)
        if not other.submit(getattr, jax.config, _PRODUCTS).result():  # The user's choice stands.
            jax.config.update(_PRODUCTS, _FULL)
            stack.callback(jax.config.update, _PRODUCTS, None)
    if _scopes.open:
        stack.enter_context(jax.enable_x64(False))


def _runs(jax: Any) -> bool:
    """Asking JAX for its devices would start it. Once started, it refuses to change their count."""
    count = jax.config.values[_DEVICES]
    try:
        jax.config.update(_DEVICES, max(count, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update(_DEVICES, count)
    return False


def _has_only_python_threads() -> bool:
    """A running JAX has threads of its own, which a fork does not copy."""
    import psutil

    return bool(psutil.Process().num_threads() == threading.active_count())


def _note_before_fork() -> None:
    if hasattr(jax := sys.modules.get("jax"), "config") and _runs(jax):
        _started_in.add(os.getpid())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_before_fork)
