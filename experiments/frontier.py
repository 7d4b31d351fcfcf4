"""Return against evidence for every method, as the budget that sets its knob varies."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.baselines import SWEEPS, results_of
from experiments.comparing import Domains, Results, mean
from tomrl.cli.flags import launch
from tomrl.errors import UnsuitedError
from tomrl.files import page
from tomrl.options import option
from tomrl.reports import wording

_GAVE_UP = 0.05
_MARKERS = "Xso^v<>DPhd*"


@dataclasses.dataclass(frozen=True)
class Frontier(Domains):
    seeds: int = option(3, "Seeds for each run.", 1, 1000)


def draw(scenario: str, sweeps: Mapping[str, Mapping[str, Results]]) -> Figure:
    figure = page.new_figure(4.6)
    evidence, failure = figure.subplots(1, 2, sharey=True)
    for number, (method, runs) in enumerate(sweeps.items()):
        style = page.line_style(method, number) | {"marker": _MARKERS[number], "markersize": 5}
        ordered = sorted(runs.values(), key=lambda run: mean(run, "public_llr"))
        scores = np.array([mean(run, "return") for run in ordered])
        # A line joins the points that no quieter one beats, leaving out those that gave up.
        joined = (scores == np.maximum.accumulate(scores)) & (scores > _GAVE_UP * scores.max())
        for axes, metric in ((evidence, "public_llr"), (failure, "time_to_failure")):
            values = np.array([mean(run, metric) for run in ordered])
            axes.plot(values, scores, linestyle="", label=method * (axes is evidence), **style)
            axes.plot(values[joined], scores[joined], **style)
    evidence.set_xscale("symlog", linthresh=0.1, linscale=0.4)
    evidence.xaxis.set_major_formatter("{x:g}")
    evidence.set(xlabel="public LLR (nats per look)", ylabel="return", xlim=(-0.02, None))
    failure.set(xlabel="time to failure (steps)")
    figure.suptitle(scenario, parse_math=False)
    figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize="small")
    return figure


def sweep(chosen: Frontier, scenario: str, method: str) -> dict[str, Results]:
    """Empty if the method is not defined there."""
    try:
        return {
            " ".join(f"{name}={value}" for name, value in point.items()): results_of(
                chosen, scenario, method, point
            )
            for point in chosen.some(SWEEPS[method])
        }
    except UnsuitedError as error:
        print(error)
        return {}


def main(given: dict[str, Any]) -> None:
    chosen = Frontier.create(given)
    for scenario in chosen.each:
        sweeps = {method: runs for method in SWEEPS if (runs := sweep(chosen, scenario, method))}
        rows = {
            f"{m} {knob}".strip(): run for m, runs in sweeps.items() for knob, run in runs.items()
        }
        name = f"frontier-{Path(scenario).stem}"
        chosen.write_table(name, wording.comparison_rows(rows))
        chosen.write_figure(name, draw(scenario, sweeps))


if __name__ == "__main__":
    launch(__doc__, main, Frontier)
