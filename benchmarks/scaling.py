"""Time and memory of `tom` against environments, learners, the longest gap and the horizon."""

import dataclasses
import statistics
from typing import Any

from benchmarks.learner import measure
from tomrl.cli.flags import launch
from tomrl.options import Options, option
from tomrl.reports.wording import text_table

_SMALL = {"envs": 64, "reference_episodes": 64}
_ROUND = 300
# For each axis: its sizes, and the settings and updates to time at one of them.
_AXES: dict[str, tuple[tuple[int, ...], Any]] = {
    "envs": ((256, 2560), lambda n: ({"envs": n}, _ROUND)),
    "learners": ((2, 20), lambda n: (_SMALL | {"seeds": n}, _ROUND)),
    "longest gap": ((20, 200), lambda n: ({"gaps": f"10,{n}"}, _ROUND)),
    "horizon": ((300, 3000), lambda n: ({}, n)),
}


@dataclasses.dataclass(frozen=True)
class Scaling(Options):
    axis: str = option("all", "What grows.", names=["all", *_AXES])
    stage: str = option("refinement", "Whose rounds are timed.", names=["search", "refinement"])
    repeats: int = option(3, "Timings at each size.", 1, 1000)


def main(given: dict[str, Any]) -> None:
    chosen = Scaling.create(given)
    for axis, (sizes, setup) in _AXES.items():
        if chosen.axis in ("all", axis):
            rows = [[axis, "Seconds a round", "Peak MB"]]
            for size in sizes:
                settings, updates = setup(size)
                settings |= {"search_rounds": 0} if chosen.stage == "refinement" else {}
                found = measure(settings, updates, chosen.repeats, size * (axis == "horizon"))
                seconds = updates * settings.get("seeds", 1) / statistics.median(found["rates"])
                rows.append([f"{size:,}", f"{seconds:.2f}", f"{found['memory']:,.0f}"])
            print(text_table(rows), end="\n\n", flush=True)


if __name__ == "__main__":
    launch(__doc__, main, Scaling)
