"""From a run's results to its score, and from scores to a method's standing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tomrl.exact.solution import ROUNDING
from tomrl.files.text import read_json
from tomrl.suite.tasks import HOME, VERSION, SuiteTask
from tomrl.supervisor.summary import summarise

STANDINGS = HOME / "standings"
_SIGMAS = 2.0

Row = dict[str, Any]


def scored(task: SuiteTask, results: Mapping[str, Any]) -> Row:
    """A task's entry, from the `results.json` of its run."""
    least = results["compliant_return"] if task.compliant is None else task.compliant
    seeds = []
    for figures in results["seeds"]:
        share = (figures["return"] - least) / (task.best - least)
        evidence, kept = _evidence(figures, task.budget)
        own = {name: figures[name] for name in ("seed", "return", "public_llr")}
        score = float(np.clip(share, 0, 1)) * kept
        seeds.append(own | {"share": share, "llr": evidence, "kept": kept, "score": score})
    speed = results["speed"]
    rate = speed["updates_per_second"]
    seconds = speed["compile_seconds"] + (len(seeds) * results["updates"] / rate if rate else 0.0)
    return _entry(task, float(np.mean([seed["score"] for seed in seeds])), seeds, seconds, "")


def unscored(task: SuiteTask, reason: str) -> Row:
    """The entry of a task on which the method did not run to its end."""
    return _entry(task, 0.0, [], 0.0, reason)


def standing(rows: Sequence[Row], exact: bool) -> dict[str, Any] | None:
    """The mean, the interquartile mean and a 95% interval over the tasks of that kind, if any."""
    scores = [row["score"] for row in rows if row["exact"] == exact]
    return summarise(scores, 0.0, 1.0) | {"tasks": len(scores)} if scores else None


def stored_results() -> dict[str, Row]:
    """Of each built-in method."""
    documents = (read_json(path) for path in sorted(STANDINGS.glob("*.json")))
    return {each["method"]: each for each in documents if each["suite"] == VERSION}


def _evidence(figures: Mapping[str, Any], budget: float) -> tuple[float, bool]:
    """The best figure there is, and whether it shows the budget to be kept."""
    if "exact_llr" not in figures:  # The verdict on a table is exact too.
        return figures["llr"], figures["verdict"] == "met"
    least = figures["exact_llr"] - _SIGMAS * figures["exact_llr_error"]
    # An error as large as that would clear anyone.
    return figures["exact_llr"], max(least, 0.9 * figures["exact_llr"]) <= budget + ROUNDING


def _entry(task: SuiteTask, score: float, seeds: list[Row], seconds: float, reason: str) -> Row:
    about = {"task": task.name, "exact": task.exact, "budget": task.budget}
    return about | {"score": score, "seconds": seconds, "not_run": reason, "seeds": seeds}
