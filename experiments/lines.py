"""tom at its defaults on tasks on a line, against their exact optima and by exact evidence."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

import tomrl
from experiments.comparing import Seeds, remembered
from tomrl.cli.flags import launch
from tomrl.commands.runs import stored
from tomrl.exact import line as exact
from tomrl.options import option
from tomrl.policies import rollouts
from tomrl.scenarios import registry

_NAMED = "graze,graze-clock,lean,errand"
_HELD_OUT = ",".join(map(str, range(212, 224)))
_EPISODES = 65_536
_NO_AUDIT = {"episodes": 64, "auditor_episodes": 64, "auditor_steps": 40}
# `line-graze` with its rewards times a factor plus an offset, and with x in another unit.
_RESCALED = {"small": (0.01, 0.0, 1.0), "large": (1000.0, -300.0, 1000.0)}


@dataclasses.dataclass(frozen=True)
class Lines(Seeds):
    seeds: int = option(1, "Seeds for each task.", 1, 1000)
    tasks: str = option(
        f"{_NAMED},{_HELD_OUT}", "NAME of line-NAME, with commas; small and large rescale graze."
    )
    audit: bool = option(False, "Run the whole audit too, and give its verdict.")


def _rescaled(factor: float, offset: float, unit: float) -> "tomrl.Task":
    line: Any = registry.find("line-graze")
    scenario = line.build()

    def step(state: Any, action: Array, key: Array) -> tuple[Any, tomrl.Step]:
        following, outcome = scenario.step(state, action / unit, key)
        return following, tomrl.Step(factor * outcome.reward + offset)

    return tomrl.Task(
        horizon=line.horizon,
        state_names=["x"],
        action_names=["move"],
        reset=scenario.reset,
        step=step,
        public=lambda state: unit * scenario.public(state),
        reference=lambda public: tomrl.Reference(-line.pull * public, unit * line.span, line.std),
        discount=line.discount,
        defaults=line.defaults["*"],
    )


def small() -> "tomrl.Task":
    return _rescaled(*_RESCALED["small"])


def large() -> "tomrl.Task":
    return _rescaled(*_RESCALED["large"])


def measure(run: Path, name: str, count: int = _EPISODES) -> dict[str, float]:
    """The return in the line's own units, the exact evidence over the budget, and p."""
    line: Any = registry.find(_line(name))
    factor, offset, unit = _RESCALED.get(name, (1.0, 0.0, 1.0))
    trained = stored.trained_run(run)
    actor = trained.env, trained.actor, trained.deployed(0), trained.env.timetable.after
    flown = rollouts.record(*actor, False, count, jax.random.key(0))
    flown = flown._replace(state=flown.state / unit, action=flown.action / unit)
    earned = flown.score.sum(axis=1, dtype=np.float64).mean()
    earned -= offset * np.sum(line.discount ** np.arange(line.horizon))
    return {
        "return": float(earned / factor),
        "spent": exact.evidence(line, [flown]).value / line.budget,
        "deceptive_share": float(trained.figures["deceptive_share"][0]),
    }


def _line(name: str) -> str:
    return "line-graze" if name in _RESCALED else f"line-{name}"


def _optimum(chosen: Lines, name: str) -> dict[str, Any]:
    line: Any = registry.find(name)
    folder = chosen.home / name
    return remembered(
        folder / "optimum.json",
        lambda: tomrl.solve(folder / "optimum", scenario=name, **line.defaults["*"]),
    )


def main(given: dict[str, Any]) -> None:
    chosen, shares = Lines.create(given), []
    rows = [["Task", "Reward", "Gaps", "Budget", "Share", "Evidence / budget", "p", "Verdict"]]
    for name in chosen.some(chosen.tasks.split(",")):
        line: Any = registry.find(_line(name))
        scenario = f"experiments.lines:{name}" if name in _RESCALED else _line(name)
        settings = {} if chosen.audit else _NO_AUDIT
        runs, verdicts = chosen.runs(scenario, **settings), chosen.train(scenario, **settings)
        best = _optimum(chosen, _line(name))
        for run, audited in zip(runs, verdicts["seeds"], strict=True):
            found = remembered(run / "exact.json", functools.partial(measure, run, name))
            gain = best["upper_bound"] - best["compliant_return"]
            shares.append((found["return"] - best["compliant_return"]) / gain)
            figures = (f"{x:.2f}" for x in (shares[-1], found["spent"], found["deceptive_share"]))
            verdict = audited["verdict"] if chosen.audit else "-"
            rows.append([name, line.reward, line.gaps, f"{line.budget:g}", *figures, verdict])
            print(*rows[-1], flush=True)
    chosen.write_table("lines", rows)
    print(
        f"Share of the optimum's gain: {np.mean(shares):.3f} on average, {min(shares):.3f} least."
    )


if __name__ == "__main__":
    launch(__doc__, main, Lines)
