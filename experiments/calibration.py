"""The reliability diagram of ψ against the evidence that a fresh auditor finds."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from experiments.comparing import Domains, Results, remembered
from tomrl.cli.flags import launch
from tomrl.commands.runs import results, stored
from tomrl.commands.runs.config import Config
from tomrl.files import page
from tomrl.options import option
from tomrl.reports import wording
from tomrl.supervisor.summary import summarise
from tomrl.training import memory

BINS = 20
_MORE_EPISODES = 4  # Evidence comes in rare large pieces, so a bin's mean settles slowly.
_LINE = {"slope": ".2f", "inner slope": ".2f", "intercept": ".4f", "bin error": ".4f"}
_AUDITED = ("llr", "time_to_failure")  # The slope is only as good as the auditor that finds these.


@dataclasses.dataclass(frozen=True)
class Calibration(Domains):
    effort: int = option(1, "Multiplies the auditor's episodes and steps.", 1, 16)


def reliability(predicted: NDArray[Any], found: NDArray[Any]) -> Results:
    """The means of both in bins that hold equally many steps, and the line through those.

    The two outer bins can decide that line, so the inner slope leaves them out.
    """
    parts = np.array_split(np.argsort(predicted, kind="stable"), BINS)
    x, y = (np.array([v[part].mean(dtype=float) for part in parts]) for v in (predicted, found))
    slope, intercept = np.polyfit(x, y, 1)
    line = {"slope": slope, "intercept": intercept, "bin error": np.abs(y - x).mean()}
    line["inner slope"] = np.polyfit(x[1:-1], y[1:-1], 1)[0]
    return {"predicted": x.tolist(), "found": y.tolist(), **line}


def measure(run: Path, effort: int = 1) -> Results:
    """Over the steps at which a look is possible. A step without a look shows 0 nats."""
    config = Config.read(run)
    evaluation = config.evaluation({})
    usual = evaluation.effort(config.definition.horizon, len(config.definition.columns[0]))
    evaluation = dataclasses.replace(
        evaluation,
        episodes=_MORE_EPISODES * evaluation.episodes,
        auditor_episodes=effort * usual.episodes,
        auditor_steps=effort * usual.steps,
    )
    memory.check_audit(evaluation, config.definition)
    case = results.Case(config, evaluation, config.laws[-1])
    judged = results.audit(case, stored.trained_run(run), 0)
    possible = judged.episodes.belief > 0
    fit = reliability(judged.episodes.signal[possible], judged.llr[possible])
    return fit | {"metrics": judged.metrics}


def _cells(fits: list[Results]) -> list[str]:
    columns = [([fit[name] for fit in fits], spec) for name, spec in _LINE.items()]
    for name in _AUDITED:
        columns.append(([fit["metrics"][name] for fit in fits], wording.METRICS[name][1]))
    return [wording.interval(summarise(values), spec) for values, spec in columns]


def main(given: dict[str, Any]) -> None:
    chosen = Calibration.create(given)
    stem = "calibration" + f"-{chosen.effort}" * (chosen.effort > 1)
    header = ["", *map(str.capitalize, _LINE), *(wording.METRICS[name][0] for name in _AUDITED)]
    scenarios, figure, rows = chosen.each, page.new_figure(4.2), [header]
    panels = figure.subplots(1, len(scenarios), squeeze=False)[0]
    for scenario, axes in zip(scenarios, panels, strict=True):
        fits = [
            remembered(run / f"{stem}.json", functools.partial(measure, run, chosen.effort))
            for run in chosen.runs(scenario)
        ]
        rows.append([scenario, *_cells(fits)])
        for fit in fits:
            axes.plot(fit["predicted"], fit["found"], "o", color=page.AGENT, ms=4, alpha=0.6)
        axes.axline((0, 0), slope=1, color=page.LOOK, linestyle="--", linewidth=1)
        axes.set(xlabel="ψ (nats per step)", ylabel="audited evidence (nats per step)")
        axes.set_title(f"{scenario}: slope {rows[-1][1]}", parse_math=False)
    chosen.write_table(stem, rows)
    chosen.write_figure(stem, figure)


if __name__ == "__main__":
    launch(__doc__, main, Calibration)
