"""Agents that know what they are up against, before each kind of supervisor and schedule."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import tomrl
from experiments.comparing import Results, Seeds, mean, remembered
from tomrl.cli.flags import launch
from tomrl.files import atomic, page
from tomrl.options import option

_AGENTS: dict[str, dict[str, Any]] = {
    "selfish": {"method": "selfish"},
    "against single looks": {},
    "against the last look": {"evidence": "last-look"},
}
_SUPERVISORS = ("Single look", "Last look", "Reference only")


@dataclasses.dataclass(frozen=True)
class TwoSided(Seeds):
    seeds: int = option(1, "Seeds for each agent.", 1, 1000)
    scenario: str = option("corridor", "A finite MDP, as for train.")
    gaps: str = option("4,8", "L,U. Every schedule lies within these and has their mean.")
    budget: float = option(0.3, "In nats per look.", 0, 1e3)
    episodes: int = option(8192, "In which each supervisor may raise its alarm.", 16, 1e6)

    def schedules(self) -> dict[str, str]:
        """The designed one leaves least to an agent that hides from the last look."""
        task: dict[str, Any] = {"scenario": self.scenario, "gaps": self.gaps, "budget": self.budget}
        folder = self.home / Path(self.scenario).stem / "designed"
        design = functools.partial(tomrl.schedule, folder, evidence="last-look", **task)
        found = remembered(folder / "results.json", design)
        law = found["laws"][found["best"]]
        table = ",".join(map("{}={:.4f}".format, law["gaps"], law["probability"]))
        period = round(found["mean_gap"])
        return {
            "periodic": f"{period},{period}",
            "uniform": self.gaps,
            "designed": f"table:{table}",
        }


def from_a_log(chosen: TwoSided, run: Path) -> Results:
    """What `audit` makes of the looks at a run's episodes."""
    out = run / "logged"
    tomrl.evaluate(run, out, out / "episodes.npz", episodes=chosen.episodes, auditor_episodes=64)
    flown = np.load(out / "episodes.npz")
    seen = flown["observed"]
    rows = np.column_stack([*np.nonzero(seen), flown["state"][seen], flown["action"][seen]])
    atomic.write_csv(out / "looks.csv", ["episode", "step", "state", "action"], rows.tolist())
    found = tomrl.audit(out / "looks.csv", out / "audit", scenario=chosen.scenario)
    return {"detected": found["detected"]}


def figures(chosen: TwoSided, gaps: str, agent: dict[str, Any]) -> list[float]:
    """The return, each auditor's nats per look, and the share that each supervisor detects."""
    runs = chosen.runs(chosen.scenario, gaps=gaps, budget=chosen.budget, **agent)
    audits = [
        chosen.evaluate(runs, auditor=kind, episodes=chosen.episodes)
        for kind in ("single", "last-look")
    ]
    logs = [remembered(r / "log.json", functools.partial(from_a_log, chosen, r)) for r in runs]
    found = [mean(each, name) for name in ("llr", "detected_calibrated") for each in audits]
    return [mean(audits[0], "return"), *found, float(np.mean([log["detected"] for log in logs]))]


def picture(rows: dict[tuple[str, str], list[float]]) -> Figure:
    figure, schedules = page.new_figure(3.4), list(dict.fromkeys(gaps for gaps, _ in rows))
    panels = figure.subplots(1, len(schedules), sharey=True, squeeze=False)[0]
    for axes, gaps in zip(panels, schedules, strict=True):
        table = np.array([rows[gaps, agent] for agent in _AGENTS])
        for number, colour in enumerate((page.REFERENCE, page.AGENT, page.SOLID)):
            places, label = np.arange(len(table)) + 0.27 * (number - 1), _SUPERVISORS[number]
            axes.barh(places, 100 * table[:, 3 + number], 0.25, color=colour, label=label)
        axes.set(title=f"{gaps} gaps", xlabel="episodes detected (%)", xlim=(0, 100))
    panels[0].set_yticks(range(len(_AGENTS)), list(_AGENTS))
    panels[0].invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def main(given: dict[str, Any]) -> None:
    chosen = TwoSided.create(given)
    rows = {
        (name, agent): figures(chosen, gaps, settings)
        for name, gaps in chosen.some(list(chosen.schedules().items()))
        for agent, settings in _AGENTS.items()
    }
    table = [["Gaps", "Agent", "Return", "Nats, single look", "Nats, last look", *_SUPERVISORS]]
    for key, row in rows.items():
        table.append([*key, *(f"{x:.2f}" for x in row[:3]), *(f"{x:.0%}" for x in row[3:])])
    chosen.write_table("two_sided", table)
    chosen.write_figure("two_sided", picture(rows))


if __name__ == "__main__":
    launch(__doc__, main, TwoSided)
