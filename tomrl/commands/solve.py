"""`solve`: the exact optimum of a finite MDP or a line task, and its frontier."""

import dataclasses
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from tomrl.backend import single_precision
from tomrl.belief.law_file import read_law, to_document
from tomrl.commands.runs.config import check_law
from tomrl.commands.runs.folders import PathLike, claim_results
from tomrl.errors import InputError, NumericalError
from tomrl.exact import optimum
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem, Solution
from tomrl.files import atomic
from tomrl.files.names import REPORT, RESULTS
from tomrl.files.paths import local_path
from tomrl.scenarios import registry

FORMAT = 1
POLICY, FRONTIER = "policy.npz", "frontier.png"
_BUDGETS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_FRONTIER_CELLS = 1_000_000

_log = logging.getLogger(__name__)


@single_precision()
def solve(out: PathLike, **settings: Any) -> dict[str, Any]:
    """Computes the best policy of a finite MDP within a budget, and the best return at others.

    Args:
      out: The folder for the results.
      **settings: The flags of `tomrl solve`, as keywords.

    Returns:
      What `results.json` holds. `return` and `llr` are the policy's, and no policy within the
      budget earns more than `upper_bound`.
    """
    folder, definition = local_path(out, "out"), registry.find(Solving.create(settings).scenario)
    own = definition.defaults.get("*", {})
    solving = Solving.create(
        {name: own[name] for name in own.keys() & {"gaps", "budget"}} | settings
    )
    law, budgets = read_law(solving.gaps), _listed_budgets(solving.frontier)
    if (mdp := definition.finite_model()) is None:
        raise InputError(
            f"--scenario={solving.scenario} is not a finite MDP; use corridor, grid, a line task, "
            "or a .json or .npz file"
        )
    if (remembers := solving.evidence == "last-look") and not definition.tabular:
        raise InputError("--evidence=last-look is solved on finite MDPs, and not on a line task")
    check_law(mdp, law, f"--gaps={solving.gaps}", min(law.longest, mdp.horizon), solving.evidence)
    request = dataclasses.asdict(solving) | {"budget": str(solving.budget)}
    request |= {"scenario": mdp.digest(), **to_document(law)}
    with claim_results(folder, request, [RESULTS, REPORT, POLICY, FRONTIER]):
        problem = Problem.create(mdp, law, remembers)
        if budgets is None:
            small = definition.tabular and problem.cells <= _FRONTIER_CELLS
            budgets = list(_BUDGETS) if small else []
        solution = optimum.solve(problem, solving.budget, solving)
        document = {
            "format": FORMAT,
            "scenario": solving.scenario,
            "horizon": mdp.horizon,
            "law": to_document(law),
            "evidence": solving.evidence,
            **_point(solution),
            "success_rate": solution.figures.success,
            "kl": solution.figures.action_evidence,
            "state_llr": solution.figures.state_evidence,
            "discounted_llr": solution.figures.discounted_evidence,
            "compliant_return": problem.compliant.score,
            "selfish_return": problem.selfish.figures.score,
            "frontier": _frontier(problem, solution, budgets, solving),
            "request": request,
        }
        _write(folder, document, solution)
    return document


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
    problem: Problem, solution: Solution, budgets: list[float], solving: Solving
) -> list[dict[str, Any]]:
    """Points in rising order of budget, up to the one from which the budget no longer binds."""
    end = problem.selfish.budget
    points = [_point(problem.selfish), *([_point(solution)] if solution.budget < end else [])]
    for budget in sorted({b for b in budgets if b < end} - {solution.budget}):
        try:
            points.append(_point(optimum.solve(problem, budget, solving)))
        except NumericalError as error:
            _log.warning("The frontier leaves out budget %g: %s", budget, error)
    return sorted(points, key=lambda point: point["budget"])


def _point(solution: Solution) -> dict[str, Any]:
    return {
        "budget": solution.budget if math.isfinite(solution.budget) else None,
        "return": solution.figures.score,
        "llr": solution.figures.evidence,
        "upper_bound": solution.bound,
        "slope": solution.slope if math.isfinite(solution.slope) else None,
        "duality_gap": solution.gap,
        "solver": solution.solver,
    }


def _write(folder: Path, document: dict[str, Any], solution: Solution) -> None:
    from tomrl.files import page
    from tomrl.reports import solution_page

    picture = page.png(solution_page.frontier(document))
    text = solution_page.render(document, solution.figures.watched)
    # The results come first: they mark the other files as this request's, to write again.
    atomic.write_json(folder / RESULTS, document)
    atomic.write_npz(folder / POLICY, {"format": np.array(FORMAT), "policy": solution.policy})
    with atomic.writing(folder / FRONTIER) as file:
        file.write(picture)
    atomic.write_text(folder / REPORT, text)
