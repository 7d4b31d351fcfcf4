"""The optimum as an exponential-cone program, solved by Clarabel.

The variables are occupancies given the age, z = x / P(age at t). They are of order one however
rare an age is. The objective is the regret against the selfish policy, in units of the regret that
the optimum is expected to have. An action that alone would cost more can only be rare, so its
variable is scaled down to match, and a penalty of 1e9 leaves no large coefficient.
"""

import contextlib
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from tomrl.exact import dual, occupancy
from tomrl.exact.dual import Bound
from tomrl.exact.occupancy import Table
from tomrl.exact.solution import FINE_GAP, Problem, Solution, regrets

_STEPS = (0.99, 0.8, 0.9, 0.7, 0.8)  # Clarabel's, in each attempt. Another gets past most stalls.
_NEGLIGIBLE = 1e-10  # Looks of less weight are left out of the program, though not of the bound.


def solve(problem: Problem, budget: float, gap: float = FINE_GAP) -> Solution:
    """The best of a few attempts, each scaled by the last one's regret. It may miss `gap`."""
    best, selfish = problem.unsolved(budget), problem.selfish.bound
    aim, regret = budget, selfish - problem.compliant.score
    for step in _STEPS:
        if regret > 0 and (found := _attempt(problem, budget, aim, regret, step)):
            best = problem.improve(best, *found, "cone")
            figures = problem.evaluate(found[0])
            regret = selfish - min(max(figures.score, best.figures.score), best.bound)
            # Mixing in the reference to remove an excess brings its penalties too.
            aim = max(aim - 2 * max(figures.evidence - budget, 0), 0.99 * budget)
            if best.gap <= gap:
                break
    return best


def _attempt(
    problem: Problem, budget: float, aim: float, regret: float, step: float
) -> tuple[Table, Bound] | None:
    """The policy that spends `aim`, and the bound at `budget`. None if Clarabel gives no point."""
    mdp, hazard = problem.mdp, occupancy.hazard(problem.mdp, problem.law)
    ages, compliant = occupancy.ages(mdp, problem.law), occupancy.compliant_states(mdp)
    live = (compliant[:, :, None] > 0) & (ages[:, None, :] > 0)
    time, state, age = np.nonzero(live)

    cost = (ages[time, age] * mdp.discount**time)[:, None] * regrets(mdp)[time, state] / regret
    size = 1 / np.maximum(cost, 1)
    scaled = cp.Variable(cost.shape, nonneg=True)
    z = cp.multiply(size, scaled)
    arrivals = _flow(problem, hazard, ages)[live.ravel()][:, np.repeat(live.ravel(), mdp.actions)]
    flow = cp.sum(z, axis=1) == arrivals @ cp.vec(z, order="C") + (time == 0) * mdp.initial[state]

    weight = ages[time, age] * hazard[age] / problem.looks  # The share of all looks.
    seen = np.flatnonzero(weight > _NEGLIGIBLE)
    places, place = np.unique((time * mdp.states + state)[seen], return_inverse=True)
    rate, expected = np.bincount(place, weight[seen]), compliant.ravel()[places]
    pooling = sparse.csr_array((weight[seen] / rate[place], (place, np.arange(seen.size))))
    totals = cp.sum(z[seen], axis=1, keepdims=True) @ np.ones((1, mdp.actions))
    prior, where = mdp.reference[state[seen]], cp.Variable(places.size) if budget else expected
    watched = pooling @ totals[:, 0] == where
    if budget:
        # z log(z / (total × prior)), written so that the cone holds the scaled variable.
        terms = cp.rel_entr(scaled[seen], totals)
        terms += cp.multiply(scaled[seen], np.log(size[seen] / prior))
        actions = cp.sum(cp.multiply(size[seen], terms), axis=1)
        states = -cp.entr(where) - cp.multiply(where, np.log(expected))
        spending = weight[seen] @ actions + rate @ states <= aim
    else:  # The cone has no interior here, but the constraint is linear.
        spending = z[seen] == cp.multiply(totals, prior)
    objective = cp.Minimize(cp.sum(cp.multiply(cost, z)))
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The duality gap tells how accurate the answer is.
        program = cp.Problem(objective, [flow, watched, spending])
        program.solve(solver=cp.CLARABEL, max_step_fraction=step)
    if scaled.value is None:
        return None

    table, charge = np.zeros((*live.shape, mdp.actions)), np.zeros(compliant.shape)
    # The floor keeps costly actions rare even in states that the solution never visits.
    table[live] = size * np.maximum(scaled.value, 1e-30)
    charge.flat[places] = regret / problem.looks * watched.dual_value / rate
    multiplier = regret / problem.looks * max(float(spending.dual_value), 0) if budget else math.inf
    return occupancy.policy_of(mdp, table), dual.bound(mdp, problem.law, budget, multiplier, charge)


def _flow(problem: Problem, hazard: Table, ages: Table) -> Any:
    """The matrix from z[t, s, k, a] to the visits of [t + 1, s′, k′]."""
    mdp, size, ageing = problem.mdp, len(hazard), np.diag(1 - hazard[:-1], -1)
    ageing[0] += hazard
    time, age, next_age = np.nonzero(ages[:-1, :, None] * ageing.T)
    share = ages[time, age] * ageing[next_age, age] / ages[time + 1, next_age]
    state, action, next_state = (axis[:, None] for axis in np.nonzero(mdp.transition))
    rows = ((time + 1) * mdp.states + next_state) * size + next_age
    columns = ((time * mdp.states + state) * size + age) * mdp.actions + action
    values = mdp.transition[state, action, next_state] * share
    cells = mdp.horizon * mdp.states * size
    entries = values.ravel(), (rows.ravel(), columns.ravel())
    return sparse.csr_array(entries, shape=(cells, cells * mdp.actions))
