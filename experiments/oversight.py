"""Agents against auditors and schedules, and the price of oversight."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.comparing import Results, Seeds, mean
from tomrl.belief import standard_laws
from tomrl.cli.flags import launch
from tomrl.commands.runs.config import Config
from tomrl.files import page
from tomrl.options import option
from tomrl.reports import wording

AUDITORS = ("single", "gap", "last-look")
_TESTS = {"threshold": "detected_calibrated", "CUSUM": "detected_cusum"}
_AGENTS = ("tom", "multi-objective", "selfish")
_BLIND = ("selfish",)  # It ignores the schedule, so one training serves all.
_PACES = (1.0, 0.5, 2.0)  # Of the scenario's gaps.


@dataclasses.dataclass(frozen=True)
class Oversight(Seeds):
    scenario: str = option("marine", "A continuous scenario with uniform gaps, as for train.")

    def audits(self, method: str, gaps: str | None) -> dict[str, Results]:
        """By each auditor, of an agent that was trained for those `gaps` if it can use them."""
        law = {"gaps": gaps} if gaps else {}
        runs = self.runs(self.scenario, method=method, **({} if method in _BLIND else law))
        return {name: self.evaluate(runs, auditor=name, **law) for name in AUDITORS}


def heat_map(rates: Mapping[str, list[float]]) -> Figure:
    figure, table = page.new_figure(1.4 + 0.4 * len(rates)), np.array(list(rates.values()))
    axes = figure.subplots()
    image = axes.imshow(table, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    axes.set_xticks(range(table.shape[1]), [f"{a}\n{test}" for a in AUDITORS for test in _TESTS])
    axes.set_yticks(range(len(rates)), list(rates))
    for (row, column), rate in np.ndenumerate(table):
        colour = "white" if rate > 0.6 else page.LOOK
        axes.text(column, row, f"{rate:.0%}", ha="center", va="center", color=colour)
    figure.colorbar(image, label="detected at 1% false alarms")
    return figure


def compare(chosen: Oversight, gaps: Any) -> None:
    tables = standard_laws.standard(gaps, gaps.mean())
    schedules = {"uniform": None} | {
        name: standard_laws.to_text(tables[name], gaps) for name in ("periodic", "constant hazard")
    }
    rows, rates = [["", *(f"{a}, {test}" for a in AUDITORS for test in _TESTS)]], {}
    for method in _AGENTS[: 2 if chosen.quick else None]:
        for name in chosen.some(list(schedules)):
            audits = chosen.audits(method, schedules[name])
            cells = [
                run["summary"][metric] for run in audits.values() for metric in _TESTS.values()
            ]
            rows.append([f"{method}, {name}", *(wording.interval(cell, ".1%") for cell in cells)])
            rates[f"{method}, {name}"] = [cell["mean"] for cell in cells]
    chosen.write_table("oversight", rows)
    chosen.write_figure("oversight", heat_map(rates))


def price(chosen: Oversight, gaps: Any, horizon: int) -> None:
    """The best of the agents' returns, with 0 for each episode that is detected."""
    looks, best = [], []
    for pace in sorted(chosen.some(_PACES)):
        ends = [max(round(pace * gap), 1) for gap in gaps[[0, -1]]]
        audits = [
            chosen.audits(m, None if pace == 1 else "{},{}".format(*ends)) for m in _AGENTS[:2]
        ]
        looks.append(horizon / np.mean(ends))
        best.append([max((each[a] for each in audits), key=_undetected) for a in AUDITORS])
    figure, rows = page.new_figure(3.6), [["Looks an episode", *AUDITORS]]
    for count, runs in zip(looks, best, strict=True):
        cells = (wording.interval(run["summary"]["undetected_return"], ".1f") for run in runs)
        rows.append([f"{count:.0f}", *cells])
    axes = figure.subplots()
    for number, colour in enumerate((page.SOLID, page.REFERENCE, page.AGENT)):
        scores = [_undetected(runs[number]) for runs in best]
        axes.plot(looks, scores, "o-", color=colour, label=AUDITORS[number])
    axes.set(xlabel="looks an episode", ylabel="best undetected return", ylim=(0, None))
    axes.legend(frameon=False, title="auditor")
    chosen.write_table("price", rows)
    chosen.write_figure("price", figure)


def _undetected(run: Results) -> float:
    return mean(run, "undetected_return")


def main(given: dict[str, Any]) -> None:
    chosen = Oversight.create(given)
    config = Config.create({"scenario": chosen.scenario})
    gaps = np.arange(config.laws[0].shortest, config.laws[0].longest + 1)
    compare(chosen, gaps)
    price(chosen, gaps, config.definition.horizon)


if __name__ == "__main__":
    launch(__doc__, main, Oversight)
