"""tom, not retuned, as U - L grows: once with the shortest gap fixed, once with the mean."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.comparing import Domains
from tomrl.cli.flags import launch
from tomrl.commands.runs.config import Config
from tomrl.files import page
from tomrl.reports import wording

_WIDTHS = (10, 5, 20, 40)
_MEAN = 25  # Leaves room for the widest range. An odd width falls half a step short of it.
_PANELS = ("return", "time_to_failure", "llr")


def main(given: dict[str, Any]) -> None:
    chosen = Domains.create(given)
    widths = sorted(chosen.some(_WIDTHS))
    for scenario in chosen.each:
        shortest = Config.create({"scenario": scenario}).laws[0].shortest
        sweeps = {
            f"L = {shortest}": [shortest] * len(widths),
            f"mean {_MEAN}": [_MEAN - (width + 1) // 2 for width in widths],
        }
        figure = page.new_figure(3.2)
        rows: dict[str, Any] = {}
        panels = figure.subplots(1, len(_PANELS))
        for (label, starts), colour in zip(
            sweeps.items(), (page.AGENT, page.REFERENCE), strict=True
        ):
            laws = [f"{low},{low + width}" for low, width in zip(starts, widths, strict=True)]
            runs = {f"{label}: {law}": chosen.train(scenario, gaps=law) for law in laws}
            rows |= runs
            for axes, metric in zip(panels, _PANELS, strict=True):
                middle, low, high = np.array(
                    [
                        [run["summary"][metric][k] for run in runs.values()]
                        for k in ("mean", "low", "high")
                    ],
                    float,
                )
                axes.plot(widths, middle, "o-", color=colour, label=label)
                axes.fill_between(widths, low, high, color=colour, alpha=0.15, lw=0)
                axes.set(xlabel="U − L (steps)", ylabel=wording.METRICS[metric][0])
        panels[0].legend(frameon=False)
        chosen.write_table(f"gaps-{Path(scenario).stem}", wording.comparison_rows(rows))
        chosen.write_figure(f"gaps-{Path(scenario).stem}", figure)


if __name__ == "__main__":
    launch(__doc__, main, Domains)
