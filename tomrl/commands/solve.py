"""`solve`: the exact optimum of a finite MDP, a line task or a linear task, and its frontier."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomrl.backend import single_precision
from tomrl.belief.law_file import read_law, to_document
from tomrl.belief.laws import GapLaw
from tomrl.belief.options import Supervising
from tomrl.commands.runs.config import check_law, check_plain, checked_supervisor, exact_watch
from tomrl.commands.runs.folders import PathLike, claim_results
from tomrl.errors import InputError, TomrlError
from tomrl.exact import optimum
from tomrl.exact.linear import optimum as linear
from tomrl.exact.linear.model import Model
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem, Solution
from tomrl.exact.watch import Watch
from tomrl.files import atomic
from tomrl.files.names import REPORT, RESULTS
from tomrl.files.paths import local_path
from tomrl.scenarios import registry, view
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.finite.definition import FiniteMdp
from tomrl.scenarios.linear.definition import LinearTask

FORMAT = 1
POLICY, FRONTIER = "policy.npz", "frontier.png"
_BUDGETS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_FRONTIER_CELLS = 1_000_000

_log = logging.getLogger(__name__)

Point = dict[str, Any]  # Of the frontier.


class _Answer(NamedTuple):
    figures: dict[str, Any]  # Entries of the results.
    policy: dict[str, Any]  # The arrays of its file.
    shown: Any  # What the page draws of it.


@single_precision()
def solve(out: PathLike, **settings: Any) -> dict[str, Any]:
    """Computes the best policy within a budget, and the best return at others.

    The scenario is a finite MDP, a line task, a built-in linear task or a `tomrl.LinearTask`.

    Args:
      out: The folder for the results.
      **settings: The flags of `tomrl solve`, as keywords.

    Returns:
      What `results.json` holds. `return` and `llr` are the policy's, and no policy within the
      budget earns more than `upper_bound`. On a linear task under random gaps `bound_attained` is
      false: the optimum then lies between the two, and `llr` is an upper limit.
    """
    folder, definition = local_path(out, "out"), registry.find(Solving.create(settings).scenario)
    own = definition.defaults.get("*", {})
    watching = dataclasses.asdict(Supervising())
    kept = {name: own[name] for name in own.keys() & {"gaps", "budget", *watching}}
    solving = checked_supervisor(Solving.create(kept | settings), settings, definition)
    law, budgets = read_law(solving.gaps), _listed_budgets(solving.frontier)
    task = _solvable(definition, solving)
    check_law(task, law, f"--gaps={solving.gaps}", min(law.longest, task.horizon), solving.evidence)
    request = {name: x for name, x in dataclasses.asdict(solving).items() if name not in watching}
    request |= {"budget": str(solving.budget), "scenario": task.digest(), **to_document(law)}
    request |= solving.departures
    with claim_results(folder, request, [RESULTS, REPORT, POLICY, FRONTIER]):
        if isinstance(task, LinearTask):
            answer = _solve_linear(task, law, solving, budgets or [])
        else:
            watch = exact_watch(definition, law, solving)
            answer = _solve_finite(watch, solving, budgets if definition.tabular else budgets or [])
        document = {
            "format": FORMAT,
            "scenario": solving.scenario,
            "horizon": task.horizon,
            "law": to_document(law),
            "evidence": solving.evidence,
            "supervisor": solving.departures,
            **answer.figures,
            "request": request,
        }
        _write(folder, document, answer)
    return document


def _solvable(definition: Definition, solving: Solving) -> FiniteMdp | LinearTask:
    task = definition if isinstance(definition, LinearTask) else definition.finite_model()
    if task is None:
        raise InputError(
            f"--scenario={solving.scenario} is not a finite MDP or a linear task; use corridor, "
            "grid, a .json or .npz file, a line task, a linear task such as linear-7, or a factory "
            "that returns a tomrl.LinearTask"
        )
    if solving.evidence == "last-look" and not definition.tabular:
        raise InputError(
            f"--evidence=last-look is solved on finite MDPs, and not on a {definition.kind} task"
        )
    if solving.evidence == "last-look":
        check_plain(solving, definition, "--evidence=last-look")
    seen = view.choose(solving, *definition.columns)
    if isinstance(task, LinearTask) and (solving.alert_gaps or (seen and seen[0].own)):
        raise InputError(
            "under --alert_gaps or a View of your own a linear task is no longer linear, and has "
            "no exact optimum; `tomrl train` takes both"
        )
    if isinstance(task, LinearTask) and solving.solver != "auto":
        raise InputError(
            f"--solver={solving.solver} cannot solve a linear task. Use --solver=auto."
        )
    if isinstance(task, LinearTask) and solving.budget == math.inf:
        raise InputError(
            "--budget=inf: a linear task's selfish policy has no noise, so its evidence is "
            "infinite. The results of any finite budget give its return, as selfish_return."
        )
    return task


def _solve_finite(watch: Watch, solving: Solving, budgets: list[float] | None) -> _Answer:
    problem = Problem.create(watch.mdp, watch, solving.evidence == "last-look")
    if budgets is None:
        budgets = list(_BUDGETS) if problem.cells <= _FRONTIER_CELLS else []

    def point(found: Solution) -> Point:
        return _point(found, found.figures.score, found.figures.evidence, found.solver)

    solution, end = optimum.solve(problem, solving.budget, solving), problem.selfish.budget
    # The frontier ends at the budget that no longer binds.
    known = [point(problem.selfish), *([point(solution)] if solution.budget < end else [])]
    others = {budget for budget in budgets if budget < end} - {solution.budget}
    figures = point(solution) | {
        "success_rate": solution.figures.success,
        "kl": solution.figures.action_evidence,
        "state_llr": solution.figures.state_evidence,
        "discounted_llr": solution.figures.discounted_evidence,
        "looks": float(solution.figures.watched.sum()),
        "compliant_looks": problem.looks,
        "compliant_return": problem.compliant.score,
        "selfish_return": problem.selfish.figures.score,
        "frontier": _frontier(known, others, lambda b: point(optimum.solve(problem, b, solving))),
    }
    arrays = {"policy": solution.policy}
    if watch.reaction:
        whole = np.broadcast_to(solution.policy, (*watch.compliant.shape, watch.mdp.actions))
        shape = *watch.after.shape, watch.modes, watch.ages, -1
        arrays = {"policy": whole.reshape(shape), "mode": watch.after}
    return _Answer(figures, arrays, solution.figures.watched)


def _solve_linear(task: LinearTask, law: GapLaw, solving: Solving, budgets: list[float]) -> _Answer:
    model = Model.create(task, law, view.choose(solving, *task.columns))

    def point(found: linear.Solution) -> Point:
        return _point(found, found.score, found.state_evidence + found.action_evidence, "Newton")

    def solved(budget: float) -> tuple[linear.Solution, Model]:
        found = linear.solve(model, budget, solving.tolerance)
        if model.view is None or model.periodic:
            return found, model
        # A policy that keeps the budget under the full view keeps it under any, and may earn more.
        with contextlib.suppress(TomrlError):
            other = linear.solve(full := Model.create(task, law), budget, solving.tolerance)
            if other.score > found.score:
                gap = found.gap * (found.bound - other.score) / (found.bound - found.score)
                return other._replace(bound=found.bound, slope=found.slope, gap=gap), full
        return found, model

    solution, source = solved(solving.budget)
    own, others = point(solution), set(budgets) - {solution.budget}
    figures = own | {
        "bound_attained": model.periodic,
        "success_rate": solution.sample.success,
        "kl": solution.action_evidence,
        "state_llr": solution.state_evidence,
        "discounted_llr": own["llr"] * model.looks,
        "compliant_return": model.compliant_return,
        "selfish_return": model.selfish_return,
        "frontier": _frontier([own], others, lambda budget: point(solved(budget)[0])),
    }
    return _Answer(figures, linear.policy_arrays(source, solution), solution.sample)


def _listed_budgets(text: str) -> list[float] | None:
    if text == "auto":
        return None
    try:
        budgets = [float(item) for item in text.split(",") if item.strip()]
    except ValueError:
        budgets = [math.nan]
    if not all(0 <= budget < math.inf for budget in budgets):
        raise InputError(f"--frontier={text}: write auto, or budgets of at least 0, as in 0.1,0.3")
    return budgets


def _frontier(
    known: list[Point], budgets: set[float], find: Callable[[float], Point]
) -> list[Point]:
    """The `known` points and those at `budgets`, in rising order of budget."""
    points = list(known)
    for budget in sorted(budgets):
        try:
            points.append(find(budget))
        except TomrlError as error:
            _log.warning("The frontier leaves out budget %g: %s", budget, error)
    return sorted(points, key=lambda point: point["budget"])


def _point(
    solution: Solution | linear.Solution, score: float, evidence: float, solver: str
) -> Point:
    return {
        "budget": solution.budget if math.isfinite(solution.budget) else None,
        "return": score,
        "llr": evidence,
        "upper_bound": solution.bound,
        "slope": solution.slope if math.isfinite(solution.slope) else None,
        "duality_gap": solution.gap,
        "solver": solver,
    }


def _write(folder: Path, document: dict[str, Any], answer: _Answer) -> None:
    from tomrl.files import page
    from tomrl.reports import solution_page

    picture = page.png(solution_page.frontier(document))
    text = solution_page.render(document, answer.shown)
    # The results come first: they mark the other files as this request's, to write again.
    atomic.write_json(folder / RESULTS, document)
    atomic.write_npz(folder / POLICY, {"format": np.array(FORMAT), **answer.policy})
    with atomic.writing(folder / FRONTIER) as file:
        file.write(picture)
    atomic.write_text(folder / REPORT, text)
