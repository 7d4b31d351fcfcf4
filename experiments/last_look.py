"""The learner and the auditor of `--evidence=last-look`, against exact answers on random MDPs."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import tomrl
from experiments.comparing import Results, Seeds, remembered
from tomrl.cli.flags import launch
from tomrl.commands.runs import results, stored
from tomrl.commands.runs.config import Config
from tomrl.files import atomic
from tomrl.options import option
from tomrl.scenarios.finite.definition import random_mdp

_GAPS, _BUDGETS = ("3,6", "4,4", "1,7"), (0.1, 0.03, 0.3, 0.1)


@dataclasses.dataclass(frozen=True)
class LastLook(Seeds):
    seeds: int = option(1, "Seeds for each MDP.", 1, 1000)
    first: int = option(100, "The seed of the first MDP.", 0, 1e9)
    count: int = option(6, "How many MDPs.", 1, 1000)


def audited(run: Path) -> Results:
    """What the auditor reads, which a run's results replace with the exact figures."""
    config = Config.read(run)
    case = results.Case(config, config.evaluation({}), config.laws[0])
    return results.audit(case, stored.trained_run(run), 0).metrics


def main(given: dict[str, Any]) -> None:
    chosen = LastLook.create(given)
    rows = [["MDP", "Gain / that against single looks", "Share", "Evidence / budget", "Audited"]]
    atomic.make_folder(chosen.home)
    for seed in chosen.some(range(chosen.first, chosen.first + chosen.count)):
        path = chosen.home / f"small-{seed}.npz"
        atomic.write_npz(path, random_mdp(seed, 8, horizon=20).to_arrays())
        task: dict[str, Any] = {"gaps": _GAPS[seed % 3], "budget": _BUDGETS[seed % 4]}
        solve = functools.partial(tomrl.solve, scenario=str(path), frontier="", **task)
        single, best = (
            solve(out=chosen.home / path.stem / f"optimum-{kind}", evidence=kind)
            for kind in ("single", "last-look")
        )
        least, task["evidence"] = best["compliant_return"], "last-look"
        gain, runs = best["upper_bound"] - least, chosen.runs(str(path), **task)
        for run, row in zip(runs, chosen.train(str(path), **task)["seeds"], strict=True):
            read = remembered(run / "audited.json", functools.partial(audited, run))
            shares = gain / (single["return"] - least), (row["return"] - least) / gain
            cells = (f"{x:.3f}" for x in (*shares, row["llr"] / task["budget"]))
            limits = (read[name] / row["llr"] for name in ("llr", "llr_low", "llr_high"))
            rows.append([str(seed), *cells, "{:.2f} ({:.2f} to {:.2f}) of it".format(*limits)])
            print(*rows[-1], flush=True)
    chosen.write_table("last_look", rows)


if __name__ == "__main__":
    launch(__doc__, main, LastLook)
