"""Gathers a sweep's runs, solves their tasks where that can be done, and writes the report."""

import contextlib
import csv
import dataclasses
import logging
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tomrl.commands.runs.config import Config
from tomrl.errors import TomrlError
from tomrl.exact.options import Solving
from tomrl.files import atomic
from tomrl.files.names import FIGURES, LATEX, METRICS, REPORT, RESULTS, SCENARIO
from tomrl.files.text import read_json
from tomrl.reports import sweep_page
from tomrl.reports.sweep_page import MOST_FIGURES, Cell, Problem
from tomrl.scenarios.linear.definition import LinearTask

EXACT = "exact"
_SOLVED = {field.name for field in dataclasses.fields(Solving)} - {"budget", "evidence"}
_OF_A_PROBLEM = {*_SOLVED, "later_gaps", "auditor", "evidence", "budget_kind"}
_MOST_BUDGETS = 12

_log = logging.getLogger(__name__)


def write(
    folder: Path, runs: Mapping[Path, Config], swept: Sequence[str], solve: Callable[..., Any]
) -> None:
    """Runs that differ only in their seeds are pooled."""
    names = sorted(set(swept) - {"seed", "seeds"}, key=lambda name: _order(name, swept))
    places: dict[Any, dict[Any, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for place, config in runs.items():
        flags = tuple((name, getattr(config.settings, name)) for name in names)
        places[tuple(x for x in flags if x[0] in _OF_A_PROBLEM)][flags].append(place)
    problems = []
    for number, (shared, alike) in enumerate(places.items()):
        cells = [_cell(dict(flags), runs[each[0]], each) for flags, each in alike.items()]
        methods = [cell.settings["method"] for cell in cells]
        cells = sorted(cells, key=lambda cell: methods.index(cell.settings["method"]))
        first, budgets = next(iter(alike.values()))[0], {x.settings["budget"] for x in cells}
        drawn = number < MOST_FIGURES
        exact = _exact(folder, first, runs[first], sorted(budgets), solve) if drawn else None
        problems.append(Problem(dict(shared), cells, exact))
    page, latex, figures = sweep_page.render(problems)
    atomic.make_folder(folder / FIGURES)
    for name, content in figures.items():
        with atomic.writing(folder / FIGURES / name) as file:
            file.write(content)
    atomic.write_text(folder / LATEX, latex)
    atomic.write_text(folder / REPORT, page)


def _order(name: str, swept: Sequence[str]) -> tuple[bool, bool, int]:
    return name not in _OF_A_PROBLEM, name != "method", swept.index(name)


def _cell(flags: dict[str, Any], config: Config, places: Sequence[Path]) -> Cell:
    seeds: dict[int, Any] = {}
    curves: dict[str, dict[int, list[float]]] = {"return": {}, "evidence": {}}
    for place in places:
        rows = read_json(place / RESULTS, own=True)["seeds"]
        fresh = {row["seed"]: row for row in rows if row["seed"] not in seeds}
        seeds |= fresh
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, csv.Error):
            for row in csv.DictReader((place / METRICS).read_text("utf-8").splitlines()):
                for name in curves.keys() & row.keys() if int(row["seed"]) in fresh else ():
                    if np.isfinite(value := float(row[name] or "nan")):
                        curves[name].setdefault(int(row["update"]), []).append(value)
    shared = set.intersection(*map(set, seeds.values()))  # Releases differ in their metrics.
    rows = [{name: row[name] for name in shared} for row in seeds.values()]
    return Cell(flags, vars(config.settings), rows, curves)


def _exact(
    folder: Path, place: Path, config: Config, budgets: list[float], solve: Callable[..., Any]
) -> dict[str, Any] | None:
    """The frontier of the run in `place`, for the evidence that its auditor measures."""
    settings, task = config.settings, config.definition
    if settings.budget_kind != "per_look" or settings.auditor == "gap" or not any(budgets):
        return None
    if not (isinstance(task, LinearTask) or task.finite_model()):
        return None
    budgets = list(filter(None, budgets))
    if task.tabular:  # These are solved so quickly that the frontier can reach beyond the runs.
        budgets = [budgets[0] / 3, *budgets, budgets[-1] * 3]
    budgets = budgets[:: -(-len(budgets) // _MOST_BUDGETS)]
    flags = {name: value for name, value in vars(settings).items() if name in _SOLVED}
    if not settings.alert_gaps:
        del flags["alert_share"]
    flags |= {"gaps": settings.later_gaps or settings.gaps, "evidence": settings.auditor}
    flags |= {"budget": budgets[0], "frontier": ",".join(map(repr, budgets[1:]))}
    known = sorted(flags.items()), task.digest() if task.tabular else "", config.laws[-1]
    out = folder / EXACT / f"{zlib.crc32(repr(known).encode()):08x}"
    try:
        if (out / RESULTS).exists():
            return dict(read_json(out / RESULTS, own=True))
        _log.info("Solving %s for its exact frontier.", settings.scenario)
        return dict(solve(out, **flags | {"scenario": place / SCENARIO}))
    except (TomrlError, ImportError) as error:
        _log.warning("The report has no exact frontier for %s: %s", settings.scenario, error)
        return None
