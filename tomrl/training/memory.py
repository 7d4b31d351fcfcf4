"""Refuses a request that cannot fit before anything is allocated, and returns what is unused."""

import contextlib
import ctypes
from collections.abc import Iterable
from typing import Any

import jax

from tomrl.errors import InputError
from tomrl.scenarios.definition import Definition
from tomrl.supervisor.options import MOST_ROWS, USUAL_ROWS, Audit
from tomrl.training.limits import free_memory
from tomrl.training.options import Sizes

_STATE_COPIES = 3  # The state, and what saving or restoring it holds beside it.
_BATCH_SHARE = 0.5
_RECORDED_STEP, _RECORDED_ENTRY, _AUDITED_ENTRY = 150, 16, 90  # Bytes.
_TRAINED_STEP, _TRAINED_UNIT = 500, 24  # Bytes; the second for each unit of width.
_AUDIT_BATCH = 4096


def check_training(sizes: Sizes, shapes: Any = None) -> None:
    """Without the state's `shapes` this is a lower bound, which needs no tracing."""
    _require(
        _needs(sizes, shapes), "Lower --seeds, --envs, --replay_size, --batch_size or --width."
    )


def runs_that_fit(sizes: Sizes, shapes: Any) -> int:
    """How many such runs to train at once, leaving room for their audits."""
    room = _BATCH_SHARE * free_memory()
    if statistics := jax.local_devices()[0].memory_stats():  # A CPU has none.
        room = min(room, _BATCH_SHARE * jax.device_count() * statistics.get("bytes_limit", room))
    return max(int(room // _needs(sizes, shapes)), 1)


def check_audit(audit: Audit, definition: Definition) -> None:
    _require(_audit_needs(audit, definition), "Lower --episodes or --auditor_episodes.")


def audits_that_fit(audits: Iterable[tuple[Audit, Definition]]) -> int:
    """How many of these may run side by side."""
    largest = max((_audit_needs(*each) for each in audits), default=1)
    return max(int(_BATCH_SHARE * free_memory() // largest), 1)


def _audit_needs(audit: Audit, definition: Definition) -> float:
    """Scored episodes are kept whole. Of the auditor's only some rows are, after one batch."""
    horizon, entries = definition.horizon, sum(map(len, definition.columns))
    effort = audit.effort(horizon, 1)
    episodes = max(audit.episodes, effort.episodes)
    steps = horizon * (2 * audit.episodes + min(episodes, _AUDIT_BATCH))
    rows = episodes * min(horizon, MOST_ROWS, max(USUAL_ROWS / effort.usual_episodes, 4))
    recorded = (_RECORDED_STEP + _RECORDED_ENTRY * entries) * steps
    return recorded + _AUDITED_ENTRY * (entries + 8) * rows


def check_episodes(episodes: int, horizon: int) -> None:
    """For those that a learner holds at once, and then lets go, so that its state hides them."""
    _require(_TRAINED_STEP * horizon * episodes, "Lower --reference_episodes.")


def check_round(sizes: Sizes, horizon: int) -> None:
    """For a learner that runs its networks on whole episodes of every agent at once."""
    width = sizes.width + sizes.classifier_width
    steps = sizes.seeds * sizes.envs // 2 * horizon
    _require(steps * (_TRAINED_STEP + _TRAINED_UNIT * width), "Lower --seeds, --envs or --width.")


def release() -> None:
    """Compiling leaves hundreds of MB free in its threads' heaps, which glibc would keep."""
    with contextlib.suppress(OSError, AttributeError):  # Another C library.
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def _needs(sizes: Sizes, shapes: Any) -> int:
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    width = max(sizes.width, sizes.classifier_width)
    working = 80 * sizes.batch_size * (width + 16) + 16 * sizes.envs * (width + 256)
    return int(_STATE_COPIES * state + sizes.seeds * working)


def _require(needed: float, advice: str) -> None:
    if needed > (free := free_memory()):
        raise InputError(
            f"this needs about {needed / 2**30:,.1f} GB of memory and {free / 2**30:,.1f} GB is "
            f"free. {advice}"
        )
