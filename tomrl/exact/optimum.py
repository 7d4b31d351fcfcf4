"""The best policy at a budget, by whichever solver suits the model."""

import logging

import numpy as np

from tomrl.errors import InputError, NumericalError
from tomrl.exact.options import Solving
from tomrl.exact.solution import FINE_GAP, ROUNDING, Problem, Solution

# The cone solver's time grows with its variables and, faster, with the entries of its flow.
_CONE_CELLS, _CONE_ENTRIES = 12_000, 150_000
_CONE_LIMIT = 20  # Times those sizes, when it is asked for by name.

_log = logging.getLogger(__name__)


def solve(problem: Problem, budget: float, solving: Solving) -> Solution:
    """Raises `NumericalError` rather than return a solution whose gap is above the tolerance."""
    if problem.selfish.figures.evidence <= max(budget, ROUNDING):
        return problem.selfish._replace(budget=budget)
    if problem.mdp.blocks > 1 and solving.solver == "cone":
        raise InputError("--solver=cone cannot keep part of the state private. Use --solver=auto.")
    if problem.remembers and solving.solver == "cone":
        raise InputError("--solver=cone tests each look alone. Use --solver=auto.")
    entries = problem.cells * np.count_nonzero(problem.mdp.transition) / problem.mdp.reward.size
    cells = max(problem.cells, problem.watch.expected.size)
    size = max(cells / _CONE_CELLS, entries / _CONE_ENTRIES)
    if solving.solver == "cone" and size > _CONE_LIMIT:
        raise InputError(
            f"--solver=cone takes up to {_CONE_LIMIT * _CONE_CELLS:,} cells and "
            f"{_CONE_LIMIT * _CONE_ENTRIES:,} transitions between them; this model has "
            f"{cells:,} and {entries:,.0f}. Use --solver=auto."
        )
    solution = problem.unsolved(budget)
    small = size <= 1 and not problem.remembers and problem.mdp.blocks == 1
    if solving.solver == "cone" or (solving.solver == "auto" and small):
        from tomrl.exact import cone

        solution = cone.solve(problem, budget, aim := min(FINE_GAP, solving.tolerance))
        if solving.solver == "cone" or solution.gap <= aim:
            return _within(solving.tolerance, solution, "the cone solver", "Use --solver=auto")
        _log.info(
            "At budget %g the cone solver leaves a duality gap of %.2g, so the first-order one "
            "takes over.",
            *(budget, solution.gap),
        )

    from tomrl.exact import first_order

    solution = first_order.solve(problem, solution, solving.tolerance, solving.iterations)
    effort = f"{solving.iterations:,} iterations"
    return _within(solving.tolerance, solution, effort, "Raise --iterations")


def _within(tolerance: float, solution: Solution, effort: str, advice: str) -> Solution:
    if not solution.gap <= tolerance:
        raise NumericalError(
            f"after {effort} the optimum is only known to lie between {solution.figures.score:.6g} "
            f"and {solution.bound:.6g}. That duality gap is {solution.gap:.2%}, above "
            f"--tolerance={tolerance:g}. {advice}, or accept it with a higher --tolerance."
        )
    return solution
