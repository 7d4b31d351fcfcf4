"""The optimum as an exponential-cone program, solved by Clarabel.

The variables are occupancies given the age, z = x / P(age at t). They are of order one however
rare an age is, which keeps the program well scaled.
"""

import contextlib
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from tomrl.errors import NumericalError
from tomrl.exact import occupancy
from tomrl.exact.occupancy import Table
from tomrl.exact.solution import Problem, Solution

_ACCURACY = 2e-5
_NEGLIGIBLE = 1e-10  # Terms of less weight are left out, which only loosens the bound.


def solve(problem: Problem, budget: float) -> Solution:
    mdp, hazard = problem.mdp, occupancy.hazard(problem.mdp, problem.law)
    ageing = np.diag(1 - hazard[:-1], -1)
    ageing[0] += hazard
    ages = np.array([np.linalg.matrix_power(ageing, t)[:, 0] for t in range(mdp.horizon)])
    compliant = occupancy.compliant_states(mdp)
    live = (compliant[:, :, None] > 0) & (ages[:, None, :] > 0)
    time, state, age = np.nonzero(live)

    z = cp.Variable((time.size, mdp.actions), nonneg=True)
    visits = cp.sum(z, axis=1)
    arrivals = _flow(problem, ageing, ages)[live.ravel()][:, np.repeat(live.ravel(), mdp.actions)]
    flow = visits == arrivals @ cp.vec(z, order="C") + (time == 0) * mdp.initial[state]
    weight = ages[time, age] * hazard[age] / problem.looks
    seen = np.flatnonzero(weight > _NEGLIGIBLE)
    cells = (time * mdp.states + state)[seen]
    spending = _spending(z[seen], weight[seen], cells, compliant, mdp.reference, budget)
    scale = np.ptp(mdp.reward)
    worth = (ages[time, age] * mdp.discount**time)[:, None] * (mdp.reward - mdp.reward.min())[state]
    program = cp.Problem(cp.Maximize(cp.sum(cp.multiply(worth / scale, z))), [flow, *spending])
    _run(program)

    table = np.zeros((*live.shape, mdp.actions))
    table[live] = np.maximum(np.asarray(z.value), 0)
    offset = mdp.reward.min() * np.sum(mdp.discount ** np.arange(mdp.horizon))
    bound = float(scale * program.value + offset)
    slope = float(scale * spending[0].dual_value) if budget else math.inf
    solution = problem.conclude(budget, occupancy.policy_of(mdp, table), bound, slope, "cone")
    if not problem.gap(*sorted([solution.figures.score, bound])) <= _ACCURACY:
        raise NumericalError(
            f"the cone solver claims a return of {bound:.6g}, and its policy earns "
            f"{solution.figures.score:.6g}"
        )
    return solution


def _flow(problem: Problem, ageing: Table, ages: Table) -> Any:
    """The matrix from z[t, s, k, a] to the visits of [t + 1, s′, k′]."""
    mdp, size = problem.mdp, len(ageing)
    time, age, next_age = np.nonzero(ages[:-1, :, None] * ageing.T)
    share = ages[time, age] * ageing[next_age, age] / ages[time + 1, next_age]
    state, action, next_state = (axis[:, None] for axis in np.nonzero(mdp.transition))
    rows = ((time + 1) * mdp.states + next_state) * size + next_age
    columns = ((time * mdp.states + state) * size + age) * mdp.actions + action
    values = mdp.transition[state, action, next_state] * share
    cells = mdp.horizon * mdp.states * size
    entries = values.ravel(), (rows.ravel(), columns.ravel())
    return sparse.csr_array(entries, shape=(cells, cells * mdp.actions))


def _spending(
    z: Any, weight: Table, cells: Any, compliant: Table, reference: Table, budget: float
) -> list[Any]:
    """The budget's constraints on rows `z`, each at one of the `cells` t × states + s.

    `weight` is the share of all looks that fall at each row's time and age.
    """
    prior = reference[cells % len(reference)]
    totals = cp.sum(z, axis=1, keepdims=True) @ np.ones((1, z.shape[1]))
    places, place = np.unique(cells, return_inverse=True)
    rate, expected = np.bincount(place, weight), compliant.ravel()[places]
    where = sparse.csr_array((weight / rate[place], (place, np.arange(cells.size)))) @ totals[:, 0]
    if budget == 0:  # The cone has no interior here, but the constraint is linear.
        return [where == expected, z == cp.multiply(totals, prior)]
    actions = cp.sum(cp.rel_entr(z, totals) - cp.multiply(z, np.log(prior)), axis=1)
    states = -cp.entr(where) - cp.multiply(where, np.log(expected))
    return [weight @ actions + rate @ states <= budget]


def _run(program: Any) -> None:
    for step in (0.99, 0.8):  # Shorter steps get past most stalls.
        with (
            warnings.catch_warnings(),
            contextlib.suppress(cp.SolverError),
            np.errstate(all="ignore"),
        ):
            warnings.simplefilter("ignore")  # The status says the same, and is acted on.
            program.solve(solver=cp.CLARABEL, max_step_fraction=step)
        if program.status == cp.OPTIMAL:
            return
    raise NumericalError(f"the cone solver ended as {program.status or 'failed'}")
