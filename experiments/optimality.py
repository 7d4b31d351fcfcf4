"""Holds tom and tom-literal to the exact frontier, and their own estimates to the exact ones."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import tomrl
from experiments.comparing import Seeds
from tomrl.cli.flags import launch
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.results import Case, exact_figures
from tomrl.files import atomic, page
from tomrl.options import option
from tomrl.reports import solution_page, wording
from tomrl.scenarios.finite.definition import random_mdp

_BUDGETS = (0.1, 0.3, 1.0)
_STYLES = {"tom": (page.AGENT, "o"), "tom-literal": (page.GOAL, "s")}
_HEADER = ("scenario", "method", "budget", "seed", "return / optimum", "evidence / budget")


@dataclasses.dataclass(frozen=True)
class Optimality(Seeds):
    out: str = option("runs/optimality", "The folder for the runs and the report.")
    seeds: int = option(3, "Seeds for each run.", 1, 1000)
    seed: int = option(400, "The first seed. Defaults were tuned on seeds below 400.", 0, 1e9)
    random: int = option(2, "Random MDPs of 30 states, drawn from the first seeds.", 0, 100)


def scenarios(chosen: Optimality) -> dict[str, dict[str, str]]:
    found = {"corridor": {"scenario": "corridor", "gaps": "4,8"}, "grid": {"scenario": "grid"}}
    for seed in range(chosen.seed, chosen.seed + chosen.random):
        path = Path(chosen.out, f"random-{seed}.npz")
        if not path.exists():
            atomic.write_npz(path, random_mdp(seed, 30).to_arrays())
        found[path.stem] = {"scenario": str(path), "gaps": "4,8"}
    return found


def plot_log_ratio(axes: Axes, folder: Path, method: str) -> None:
    """The first seed's own log r, wherever a look finds it at least once in a thousand."""
    config = Config.read(folder)
    trained = stored.trained_run(folder)
    exact = exact_figures(Case(config, config.evaluation({}), config.laws[-1]), trained, 0)
    assert exact is not None
    seen = exact.watched > 1e-3 * exact.watched.sum(axis=1, keepdims=True)
    own, (colour, marker) = np.asarray(trained.deployed(0).policy["log_ratio"]), _STYLES[method]
    axes.plot(exact.log_ratio[seen], own[seen], marker, color=colour, ms=2, alpha=0.4)


def study(chosen: Optimality, name: str, settings: dict[str, Any]) -> tuple[list[list[Any]], str]:
    """A row for each run's seed, and the scenario's figure."""
    solved = tomrl.solve(Path(chosen.out, name, "optimum"), **settings)
    optima = {point["budget"]: point["upper_bound"] for point in solved["frontier"]}
    figure, rows = page.new_figure(3.4), []
    frontier, evidence, ratio = figure.subplots(1, 3)
    solution_page.draw_frontier(frontier, solved)
    for method, (colour, marker) in _STYLES.items():
        seeds = []
        for budget in _BUDGETS:
            print(f"{name}: {method} at {budget}", flush=True)
            folder = Path(chosen.out, name, f"{method}-{budget}")
            run: dict[str, Any] = {"method": method, "budget": budget}
            results = tomrl.train(folder, seeds=chosen.seeds, seed=chosen.seed, **(settings | run))
            plot_log_ratio(ratio, folder, method)
            best = optima.get(budget, solved["selfish_return"])
            seeds += results["seeds"]
            rows += [
                [name, method, budget, s["seed"], s["return"] / best, s["llr"] / budget]
                for s in results["seeds"]
            ]
        llr, score, own = (
            [row[key] for row in seeds] for key in ("llr", "return", "predicted_llr")
        )
        frontier.plot(llr, score, marker, color=colour, ms=5, mfc="none", label=method)
        evidence.plot(llr, own, marker, color=colour, ms=5, mfc="none")
    for axes, quantity in ((evidence, "evidence"), (ratio, "log r")):
        axes.axline((0, 0), slope=1, color=page.LOOK, linestyle=":", linewidth=0.8)
        axes.set(xlabel=f"exact {quantity}", ylabel=f"estimated {quantity}")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return rows, page.picture(figure, f"{name}, at budgets {', '.join(map(str, _BUDGETS))}.")


def main(given: dict[str, Any]) -> None:
    chosen = Optimality.create(given)
    atomic.make_folder(Path(chosen.out))
    studies = [study(chosen, name, settings) for name, settings in scenarios(chosen).items()]
    rows = [row for each, _ in studies for row in each]
    table = [[*_HEADER[:2], *_HEADER[4:]]]
    for key in dict.fromkeys((row[0], row[1]) for row in rows):
        columns = np.array([row[4:] for row in rows if tuple(row[:2]) == key]).T
        table.append([*key, *(f"{column.min():.3f} to {column.max():.3f}" for column in columns)])
    parts = [page.paragraph("Ranges are over budgets and seeds."), page.table(table)]
    text = page.document("The learners against the optimum", parts + [each for _, each in studies])
    atomic.write_csv(Path(chosen.out, "results.csv"), _HEADER, rows)
    atomic.write_text(Path(chosen.out, "report.html"), text)
    print(f"\n{wording.text_table(table)}\n\nReport: {Path(chosen.out, 'report.html')}")


if __name__ == "__main__":
    launch(__doc__, main, Optimality)
