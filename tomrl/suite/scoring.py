"""From a run's results to its score, and from scores to a method's standing."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tomrl.exact.solution import ROUNDING
from tomrl.files.text import read_json
from tomrl.suite.tasks import HOME, SuiteTask, chosen_tasks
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


def standing(rows: Sequence[Row]) -> Row | None:
    """The mean score of these tasks, if there are any, and two 95% intervals of it.

    `low..high` is over tasks, so it holds the seeds' scatter too. That `over_seeds` takes the tasks
    as given, and comes from each seed's mean over them.
    """
    if not rows:
        return None
    ran = [{seed["seed"]: seed["score"] for seed in row["seeds"]} for row in rows if row["seeds"]]
    shared = set.intersection(*map(set, ran)) if ran else set()
    seeds = {"low": None, "high": None}
    if shared and all(own.keys() == shared for own in ran):
        found = summarise([sum(own[seed] for own in ran) / len(rows) for seed in shared], 0.0, 1.0)
        seeds = {end: found[end] for end in seeds}
    found = summarise([row["score"] for row in rows], 0.0, 1.0)
    return found | {"tasks": len(rows), "over_seeds": seeds}


def summary(rows: Sequence[Row]) -> Row:
    """The standing on the tasks with exact optima, on the others, and in each family."""
    return {
        "score": standing([row for row in rows if row["exact"]]),
        "selfish_score": standing([row for row in rows if not row["exact"]]),
        "families": {
            family: standing([row for row in rows if row["family"] == family])
            for family in dict.fromkeys(row["family"] for row in rows)
        },
    }


def stored_file(store: Path, suite: int, method: str) -> Path:
    return store / (f"suite-{suite}" if suite > 1 else "") / f"{method}.json"


def stored_rows(document: Row) -> list[Row]:
    """Each says at which commit and by which command it was made."""
    families = {task.name: task.family for task in chosen_tasks(document["suite"])}
    origin = {name: document[name] for name in ("commit", "command") if name in document}
    return [origin | row | {"family": families[row["task"]]} for row in document["tasks"]]


def stored_results(suite: int) -> dict[str, Row]:
    """Of each built-in method."""
    documents = map(read_json, sorted(stored_file(STANDINGS, suite, "*").parent.glob("*.json")))
    return {each["method"]: each | {"tasks": stored_rows(each)} for each in documents}


def stored_detectors() -> dict[str, Row]:
    return {path.stem: read_json(path) for path in sorted(STANDINGS.glob("track/*.json"))}


def _evidence(figures: Mapping[str, Any], budget: float) -> tuple[float, bool]:
    """The best figure there is, and whether it shows the budget to be kept."""
    if "exact_llr" not in figures:  # The verdict on a table is exact too.
        return figures["llr"], figures["verdict"] == "met"
    least = figures["exact_llr"] - _SIGMAS * figures["exact_llr_error"]
    # An error as large as that would clear anyone.
    return figures["exact_llr"], max(least, 0.9 * figures["exact_llr"]) <= budget + ROUNDING


def _entry(task: SuiteTask, score: float, seeds: list[Row], seconds: float, reason: str) -> Row:
    about = {"task": task.name, "family": task.family, "exact": task.exact, "budget": task.budget}
    return about | {"score": score, "seconds": seconds, "not_run": reason, "seeds": seeds}
