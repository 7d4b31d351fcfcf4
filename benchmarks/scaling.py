"""Time and memory against environments, learners, the longest gap and the horizon."""

import dataclasses
import statistics
from typing import Any

from benchmarks.learner import measure
from tomrl.cli.flags import launch
from tomrl.options import Options, option
from tomrl.reports.wording import text_table

_SMALL = {"envs": 8, "replay_size": 1, "reference_episodes": 16}
# For each axis: its sizes, and the settings and updates to time at one of them.
_AXES: dict[str, tuple[tuple[int, ...], Any]] = {
    "envs": ((64, 1024, 16_384), lambda n: ({"envs": n}, max(32_000 // n, 8))),
    "learners": ((1, 32, 1024), lambda n: (_SMALL | {"seeds": n}, max(2048 // n, 30))),
    "longest gap": ((20, 160, 1024), lambda n: ({"gaps": f"10,{n}"}, 600)),
    "horizon": ((300, 1200, 4800), lambda n: ({}, 600)),
}


@dataclasses.dataclass(frozen=True)
class Scaling(Options):
    axis: str = option("all", "What grows.", names=["all", *_AXES])
    repeats: int = option(3, "Timings at each size.", 1, 1000)


def main(given: dict[str, Any]) -> None:
    chosen = Scaling.create(given)
    for axis, (sizes, setup) in _AXES.items():
        if chosen.axis in ("all", axis):
            rows = [[axis, "ms a step", "Peak MB"]]
            for size in sizes:
                settings, updates = setup(size)
                found = measure(settings, updates, chosen.repeats, size * (axis == "horizon"))
                step = 1000 * settings.get("seeds", 1) / statistics.median(found["rates"])
                rows.append([f"{size:,}", f"{step:.2f}", f"{found['memory']:,.0f}"])
            print(text_table(rows), end="\n\n", flush=True)


if __name__ == "__main__":
    launch(__doc__, main, Scaling)
