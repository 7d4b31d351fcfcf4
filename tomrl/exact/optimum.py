"""The best policy at a budget, by whichever solver suits the model."""

import logging

import numpy as np

from tomrl.errors import InputError, NumericalError
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem, Solution

# The cone solver's time grows with its variables and, faster, with the entries of its flow.
_CONE_CELLS, _CONE_ENTRIES = 12_000, 150_000
_CONE_LIMIT = 20  # Times those sizes, when it is asked for by name.

_log = logging.getLogger(__name__)


def solve(problem: Problem, budget: float, solving: Solving) -> Solution:
    """Raises `NumericalError` rather than return a solution that it cannot vouch for."""
    if problem.selfish.figures.evidence <= budget or np.ptp(problem.mdp.reward) == 0:
        return problem.selfish._replace(budget=budget)
    if problem.mdp.blocks > 1 and solving.solver == "cone":
        raise InputError("--solver=cone cannot keep part of the state private. Use --solver=auto.")
    if problem.remembers and solving.solver == "cone":
        raise InputError("--solver=cone tests each look alone. Use --solver=auto.")
    entries = problem.cells * np.count_nonzero(problem.mdp.transition) / problem.mdp.reward.size
    size = max(problem.cells / _CONE_CELLS, entries / _CONE_ENTRIES)
    if solving.solver == "cone" and size > _CONE_LIMIT:
        raise InputError(
            f"--solver=cone takes up to {_CONE_LIMIT * _CONE_CELLS:,} cells and "
            f"{_CONE_LIMIT * _CONE_ENTRIES:,} transitions between them; this model has "
            f"{problem.cells:,} and {entries:,.0f}. Use --solver=auto."
        )
    if solving.solver == "cone" or (
        solving.solver == "auto" and size <= 1 and not problem.remembers
    ):
        from tomrl.exact import cone

        try:
            return cone.solve(problem, budget)
        except NumericalError as error:
            if solving.solver == "cone":
                raise NumericalError(f"{error}; try --solver=first-order") from None
            _log.warning("At budget %g %s, so the first-order one takes over.", budget, error)

    from tomrl.exact import first_order

    return first_order.solve(problem, budget, solving.tolerance, solving.iterations)
