"""tom at its defaults on line tasks and linear tasks, against their optima and exact references.

The share is (return - compliant) / (optimum - compliant), where the optimum is the solver's upper
bound. The evidence is read against the exact reference. It is marked ≥ where that gives only a
lower bound. On a linear task it comes from the moments, and on a padded line it ignores the idle
coordinates.
"""

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import tomrl
from experiments import line_variants
from experiments.comparing import Seeds, remembered
from tomrl.cli.flags import launch
from tomrl.commands.runs import stored
from tomrl.errors import InputError
from tomrl.exact.sampled import LEAST_EPISODES, READINGS
from tomrl.options import option
from tomrl.scenarios import registry
from tomrl.scenarios.episodes import Episodes
from tomrl.supervisor.subjects import Simulated

_SETS = {
    "lines": [
        f"line-{name}" for name in ("graze", "graze-clock", "lean", "errand", *range(212, 224))
    ],
    "padded": ["line-graze-in-8", "line-lean-in-4", "line-errand-in-4"],
    "linear": [
        f"linear-{name}" for name in ("puck", "puck-clock", "pole", "chain", *range(500, 512))
    ],
}
_EPISODES = 65_536
_NO_AUDIT = {"episodes": 64, "auditor_episodes": 64, "auditor_steps": 40}


@dataclasses.dataclass(frozen=True)
class Optima(Seeds):
    seeds: int = option(1, "Seeds for each task.", 1, 1000)
    tasks: str = option(
        ",".join(_SETS),
        "Line tasks and linear tasks, with commas between. line-errand-in-4 is padded to 4 "
        "dimensions, and line-graze-small and line-graze-large are in other units. lines, padded "
        "and linear stand for the manual's sets.",
    )
    audit: bool = option(True, "Run the whole audit, and give its evidence and verdict.")

    @property
    def each(self) -> list[str]:
        listed = (name.strip() for name in self.tasks.split(","))
        names = [task for name in listed for task in _SETS.get(name, [name])]
        for name in names:  # A slip in the last must not wait for the first to train.
            if type(registry.find(_plain(name))) not in READINGS:
                raise InputError(f"--tasks: {name} is not a line task or a linear task")
        return names


def _plain(name: str) -> str:
    """The built-in task that has the same optimum."""
    return variant.name if (variant := line_variants.find(name)) else name


def measure(run: Path, name: str, count: int = _EPISODES) -> dict[str, float]:
    """The return in the built-in task's units, the evidence over the budget, and p."""
    task: Any = registry.find(_plain(name))
    variant, trained, returns = line_variants.find(name), stored.trained_run(run), []
    subject = Simulated(
        trained.env, trained.actor, trained.deployed(0), trained.env.timetable.after
    )

    def batches() -> Iterator[Episodes]:
        for episodes in subject.batches(count, LEAST_EPISODES, jax.random.key(0), True):
            episodes = variant.on_line(episodes) if variant else episodes
            returns.extend(episodes.score.sum(axis=1, dtype=np.float64))
            yield episodes

    evidence, _ = READINGS[type(task)][1](task, batches(), subject.has_density)
    return {
        "return": float(np.mean(returns)),
        "spent": evidence / task.budget,
        "deceptive_share": float(trained.figures["deceptive_share"][0]),
    }


def _rows(chosen: Optima, name: str) -> Iterator[tuple[float, list[str]]]:
    """For each seed, its share and its row of the table."""
    variant, plain = line_variants.find(name), _plain(name)
    task: Any = registry.find(plain)
    scenario, folder = line_variants.link(name) if variant else name, chosen.home / plain
    solve = functools.partial(tomrl.solve, folder / "optimum", scenario=plain)
    best = remembered(folder / "optimum.json", solve)
    size = variant.size if variant else len(task.columns[0])
    about = [name, str(size), task.gaps.replace(",", ".."), f"{task.budget:g}"]
    least = "" if task.kind == "line" and size == 1 else "≥ "
    settings = {} if chosen.audit else _NO_AUDIT
    runs, audits = chosen.runs(scenario, **settings), chosen.train(scenario, **settings)["seeds"]
    for run, audit in zip(runs, audits, strict=True):
        count = LEAST_EPISODES if chosen.quick else _EPISODES
        found = remembered(run / "exact.json", functools.partial(measure, run, name, count))
        gain = best["upper_bound"] - best["compliant_return"]
        share = (found["return"] - best["compliant_return"]) / gain
        figures = f"{share:.2f}", f"{least}{found['spent']:.2f}", f"{found['deceptive_share']:.2f}"
        verdict = f"{audit['llr'] / task.budget:.2f}", audit["verdict"]
        yield share, [*about, *figures, *(verdict if chosen.audit else ("-", "-"))]


def main(given: dict[str, Any]) -> None:
    chosen, shares = Optima.create(given), []
    rows = [["Task", "Dimensions", "Gaps", "Budget", "Share", "Evidence / budget", "p"]]
    rows[0] += ["Audited / budget", "Verdict"]
    for name in chosen.some(chosen.each):
        for share, row in _rows(chosen, name):
            shares.append(share)
            rows.append(row)
            print(*row, flush=True)
    chosen.write_table("optima", rows)
    print(
        f"Share of the optimum's gain: {np.mean(shares):.3f} on average, {min(shares):.3f} least."
    )


if __name__ == "__main__":
    launch(__doc__, main, Optima)
