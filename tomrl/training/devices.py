"""Starts JAX in the way that suits the machine and the work."""

import contextlib
import importlib.metadata
import importlib.util
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from tomrl import backend, kernels
from tomrl.threads import cores
from tomrl.training.options import Hardware, Sizes

# Multiply-adds in one layer of one update. Below this, handing work between threads costs more
# than it saves.
_THREADED_WORK = 2**24
# Lets XLA compile a small loop, such as a random number generator's, into one kernel.
_FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


def start(work: float = 0, jobs: int = 1, hardware: Hardware | None = None) -> None:
    """Starts the backend for updates of that much `work`, with a persistent compilation cache.

    On a CPU each core becomes a device, as far as there are `jobs` for them. What the user has
    set in the environment stands, and a backend that is running is left as it is.
    """
    hardware, flags = hardware or Hardware(), os.environ.get("XLA_FLAGS", "")
    backend.prepare(jax)
    backend.limit_blas()
    _use_cache()
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = flags = f"{flags} {_FUSE_LOOPS}".strip()
    # For programs that are given no options. A flag that XLA does not know would end the process.
    for name, value in kernels.SOUND.items() if jax.__version_info__ < (0, 11, 1) else ():
        if name not in flags:
            os.environ["XLA_FLAGS"] = f"{flags} --{name}={value}"
    wanted = hardware.devices or (cores() if hardware.splits_learners else min(cores(), jobs))
    if jax.config.values["jax_num_cpu_devices"] < 0 and "host_platform_device_count" not in flags:
        with contextlib.suppress(RuntimeError):  # It is running.
            jax.config.update("jax_num_cpu_devices", wanted)
    if hardware.joins_hosts and not jax.distributed.is_initialized():
        name = hardware.coordinator  # A coordinator that is named listens only at that name.
        given = (name, hardware.processes, hardware.process_id) if name else (None,) * 3
        address, processes, own = given
        # It would take SIGTERM for itself. `preemption` saves and stops instead.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(address, processes, own, coordinator_bind_address=address)
    single = not _threaded(work, wanted) and "PJRT_NPROC" not in os.environ and _only_cpu()
    if single:
        os.environ["PJRT_NPROC"] = str(threads(max(wanted, _cpu_devices(flags))))
    try:
        jax.default_backend()  # This starts it.
    finally:
        if single:
            del os.environ["PJRT_NPROC"]


def start_for(runs: Sequence[Sizes], hardware: Hardware | None = None) -> None:
    """Starts it for training these `runs`."""
    learners = sum(run.seeds for run in runs)
    jobs = learners if learners > 1 else runs[0].batch_shares(cores())
    start(max(run.work for run in runs), jobs, hardware)


def loop_options(work: float, devices: int) -> dict[str, Any]:
    """For compiling the training loop, which runs on that many `devices`."""
    return kernels.options(whole=not _threaded(work, devices), quick=False)


def small_work(devices: int) -> dict[str, str]:
    """These CPU settings as environment variables, for the peers in benchmarks.

    Kernels are not kept whole, as Brax was slower so.
    """
    flags = f"{_FUSE_LOOPS} --xla_force_host_platform_device_count={devices}"
    return {"PJRT_NPROC": str(threads(devices)), "XLA_FLAGS": flags}


def threads(devices: int) -> int:
    """For small work. Several devices need spare ones, or the training loop can hang."""
    return 1 if devices == 1 else 2 * devices


def _only_cpu() -> bool:
    """Whether JAX will find no accelerator, whose client would read `PJRT_NPROC` too."""
    if platforms := jax.config.values["jax_platforms"]:
        return bool(platforms == "cpu")
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    return not (plugins or any(map(importlib.util.find_spec, ("jax_plugins", "libtpu"))))


def _cpu_devices(flags: str) -> int:
    forced = re.findall(r"host_platform_device_count=(\d+)", flags)
    return int(max(jax.config.values["jax_num_cpu_devices"], *map(int, forced), 1))


def _threaded(work: float, devices: int) -> bool:
    """Whether to split a kernel among threads."""
    return work >= _THREADED_WORK and devices < cores()


def _use_cache() -> None:
    # On a full disk every entry would warn, and so would each one that it cut short, ever after.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if not jax.config.values["jax_compilation_cache_dir"]:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        with contextlib.suppress(OSError):  # Without a cache a run only starts more slowly.
            cache = Path(home, "tomrl", "xla")
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
