"""Starts JAX in the way that suits small networks on a CPU."""

import contextlib
import os
from pathlib import Path

import jax

# Multiply-adds in one layer of one update. Below this, handing work between threads costs more
# than it saves.
_THREADED_WORK = 2**24
# Lets XLA compile a small loop, such as a random number generator's, into one kernel.
_FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
SMALL_WORK = {"PJRT_NPROC": "1", "XLA_FLAGS": _FUSE_LOOPS}  # For peers in benchmarks.


def start(work: float = 0) -> None:
    """Starts the backend for updates of that much `work`, with a persistent compilation cache.

    What the user has set in the environment stands, and a backend that is running is left as it is.
    """
    if not jax.config.values["jax_compilation_cache_dir"]:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        with contextlib.suppress(OSError):  # Without a cache a run only starts more slowly.
            cache = Path(home, "tomrl", "xla")
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_FUSE_LOOPS}".strip()
    single = work < _THREADED_WORK and "PJRT_NPROC" not in os.environ
    if single:
        os.environ["PJRT_NPROC"] = "1"
    try:
        jax.devices()
    finally:
        if single:
            del os.environ["PJRT_NPROC"]
