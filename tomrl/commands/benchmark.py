"""`benchmark`: one method on the frozen suite, beside the stored results of the built-in ones."""

import contextlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tomrl import plugins
from tomrl.backend import single_precision
from tomrl.commands.runs.config import Config, split_hardware
from tomrl.commands.runs.folders import PathLike, refuse_other_results, settle
from tomrl.commands.settings import Benchmarking
from tomrl.commands.track import score_entry
from tomrl.errors import InputError, NumericalError, UnsuitedError
from tomrl.files import atomic
from tomrl.files.names import REPORT, RESULTS
from tomrl.files.paths import local_path
from tomrl.files.text import read_json
from tomrl.suite.tasks import SUITES, SuiteTask, chosen_tasks, newest_suite
from tomrl.training.options import Hardware

FORMAT = 1
_OWN_FLAGS = {"suite", "quick", "tasks", "detector", "witness"}

_log = logging.getLogger(__name__)


@single_precision()
def benchmark(out: PathLike, *, progress: bool = False, **settings: Any) -> dict[str, Any]:
    """Trains a method on each task of the benchmark suite, and scores it.

    The same call again resumes, and one with more tasks adds them. With `detector` or
    `witness`, it scores that on the supervisors' track instead.

    Args:
      out: The folder for the runs and the results.
      progress: Whether to show the progress of training.
      **settings: The flags of `tomrl benchmark`, as keywords.

    Returns:
      What `results.json` holds.
    """
    folder, asked = local_path(out, "out"), Benchmarking.create(settings)
    if asked.detector or asked.witness:
        return score_entry(folder, asked, settings)
    suite = asked.suite if "suite" in settings else _suite_of(folder) or newest_suite(asked.tasks)
    tasks = chosen_tasks(suite, asked.quick, asked.tasks)
    flags = {name: getattr(asked, name) for name in {*settings, "method", "seed", "seeds"}}
    flags = {name: flags[name] for name in sorted(flags.keys() - _OWN_FLAGS)}
    hardware, given = split_hardware(flags, len(tasks))
    request = {"suite": suite, **given}
    _refuse_loss(folder, request, [task.name for task in tasks])
    runs, reasons = dict[Path, Config](), dict[str, str]()
    for task in tasks:
        try:
            config, place = Config.create(given | task.settings), folder / "runs" / task.name
            runs[place] = settle(place, config)
        except UnsuitedError as error:
            reasons[task.name] = str(error)
    if plugins.is_link(asked.method):
        reasons |= _unfit(runs, asked.method)
    if not (runs := {place: runs[place] for place in runs if place.name not in reasons}):
        raise InputError(f"it runs on none of these tasks. {next(iter(reasons.values()))}")

    from tomrl.commands.runs import training

    with training.holding(folder, runs, hardware):
        _refuse_loss(folder, request, [task.name for task in tasks])
        return _scored(folder, asked, tasks, reasons | _train(runs, hardware, progress), request)


def _suite_of(folder: Path) -> int | None:
    """That of the results in the folder, which the same command must be able to resume."""
    with contextlib.suppress(InputError):
        suite = read_json(folder / RESULTS, own=True).get("suite")
        return next((each for each in SUITES if each == suite), None)
    return None


def _scored(
    folder: Path,
    asked: Benchmarking,
    tasks: list[SuiteTask],
    reasons: Mapping[str, str],
    request: dict[str, Any],
) -> dict[str, Any]:
    """Writes the results. A task that has one of the `reasons` scores 0."""
    from tomrl.reports import benchmark_page
    from tomrl.suite import scoring
    from tomrl.training import layout

    rows = [
        scoring.unscored(task, reasons[task.name])
        if task.name in reasons
        else scoring.scored(task, read_json(folder / "runs" / task.name / RESULTS))
        for task in tasks
    ]
    summary = scoring.summary(rows)
    exact, other = summary["score"], summary["selfish_score"]
    document = {
        "format": FORMAT,
        "suite": request["suite"],
        "method": asked.method,
        "quick": asked.quick,
        "score": exact and exact["mean"],
        "selfish_score": other and other["mean"],
        "summary": summary,
        "seconds": sum(row["seconds"] for row in rows),
        "tasks": rows,
        "request": request,
    }
    if layout.leads():
        page = benchmark_page.render(document, scoring.stored_results(request["suite"]))
        atomic.write_json(folder / RESULTS, document)
        atomic.write_text(folder / REPORT, page)
    return document


def _refuse_loss(folder: Path, request: dict[str, Any], names: list[str]) -> None:
    """Results are written again only if every task in them stays in them."""
    refuse_other_results(folder, request, [RESULTS, REPORT])
    if (folder / RESULTS).exists():
        listed = [row["task"] for row in read_json(folder / RESULTS)["tasks"]]
        if lost := [name for name in listed if name not in names]:
            raise InputError(f"{folder / RESULTS} also scores {lost[0]}; choose another --out")


def _unfit(runs: Mapping[Path, Config], method: str) -> dict[str, str]:
    """A user's method may be for one kind of action only, which shows when it is built."""
    from tomrl.commands.runs import stored

    with plugins.blaming(f"--method={method}"):
        plugins.find(method)
    reasons = {}
    for place, config in runs.items():
        try:
            stored.make_trainer(config)
        except InputError as error:
            reasons[place.name] = str(error)
            _log.warning("%s scores 0. %s", place.name, error)
    return reasons


def _train(runs: Mapping[Path, Config], hardware: Hardware, progress: bool) -> dict[str, str]:
    """The reason for each run that went non-finite. One that does so must not stop the rest."""
    from tomrl.commands.runs import training

    with contextlib.suppress(NumericalError):
        training.train(runs, hardware, progress)
        return {}
    reasons = {}
    for place, config in runs.items():
        try:
            training.train({place: config}, hardware, progress)
        except NumericalError as error:
            reasons[place.name] = str(error)
            _log.warning("%s scores 0: %s", place.name, error)
    return reasons
