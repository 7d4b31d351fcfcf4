"""How programs of many small kernels are compiled."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# XLA would split every kernel among the threads of all devices.
_WHOLE: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# XLA's older code generator compiles in half the time. Its code is as fast, except in training.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# The sums that jaxlib 0.10.2 hands to its YNNPACK library can be wrong if they follow a product.
SOUND = {"xla_cpu_experimental_ynn_fusion_type": ""}
# On a GPU, to generate and time kernels for each matrix product doubles the compilation. The
# fastest may also differ from one process to the next, and with it the rounding of a resumed run.
_UNTUNED = {"xla_gpu_enable_triton_gemm": False, "xla_gpu_autotune_level": 0}


def options(whole: bool = True, quick: bool = True) -> dict[str, Any]:
    """For the compiler. A kernel that is kept `whole` runs on one thread."""
    if jax.default_backend() != "cpu":
        return _accelerated()
    chosen = _known(**SOUND) | _known(**_QUICK if quick else {}) | (_WHOLE if whole else {})
    if not jax.config.values["jax_disable_most_optimizations"]:
        chosen["xla_backend_optimization_level"] = 1  # More takes longer and gains no speed.
    return _unless_given(chosen)


def hasty_options(level: int = 0) -> dict[str, Any]:
    """For a program so small that compiling it takes longer than all its runs.

    At an optimisation `level` of 0 products and sums are not fused, which changes their rounding.
    """
    if jax.default_backend() != "cpu":
        return _accelerated()
    return _known(**SOUND) | _known(**_QUICK) | {"xla_backend_optimization_level": level}


def _accelerated() -> dict[str, Any]:
    """Some programs run on the host's CPU all the same."""
    on_gpu = jax.default_backend() == "gpu"
    return _unless_given(_known(**SOUND) | _known(**_UNTUNED)) if on_gpu else {}


def _unless_given(chosen: dict[str, Any]) -> dict[str, Any]:
    given = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in chosen.items() if name not in given}


@functools.cache
def _known(**chosen: Any) -> dict[str, Any]:
    """These options, or none once XLA has dropped one of them."""
    try:
        jax.jit(lambda: 0).lower().compile(chosen)
    except jax.errors.JaxRuntimeError:
        return {}
    return chosen


def jit(
    function: Callable[..., T],
    static_argnums: tuple[int, ...] = (),
    options: Callable[[], dict[str, Any]] = options,
) -> Callable[..., T]:
    """`jax.jit` with those `options`, for a function that only the host calls."""

    @functools.cache
    def compiled(**chosen: Any) -> Callable[..., T]:
        return jax.jit(function, static_argnums=static_argnums, compiler_options=chosen)

    return functools.wraps(function)(lambda *given: compiled(**options())(*given))
