"""The optimum as an exponential-cone program, solved by Clarabel.

The variables are occupancies over the reference's chance of their cell, z = x / P(cell at t), so
they are of order one however rare it is. The objective is the regret against the selfish policy, in
units of the regret that the optimum is expected to have. An action that alone would cost more can
only be rare, so its variable is scaled down to match, and a penalty of 1e9 leaves no large
coefficient.
"""

import contextlib
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from tomrl.exact import dual, occupancy
from tomrl.exact.dual import Bound
from tomrl.exact.occupancy import Table
from tomrl.exact.solution import FINE_GAP, Problem, Solution, regrets
from tomrl.exact.watch import Watch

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
    mdp, watch = problem.mdp, problem.watch
    cells, live = watch.compliant.sum(axis=1), watch.compliant > 0
    time, state, cell = np.nonzero(live)

    cost = (cells[time, cell] * mdp.discount**time)[:, None] * regrets(mdp)[time, state] / regret
    size = 1 / np.maximum(cost, 1)
    scaled = cp.Variable(cost.shape, nonneg=True)
    z = cp.multiply(size, scaled)
    arrivals = _flow(watch, cells)[live.ravel()][:, np.repeat(live.ravel(), mdp.actions)]
    flow = cp.sum(z, axis=1) == arrivals @ cp.vec(z, order="C") + (time == 0) * mdp.initial[state]

    weight = cells[time, cell] * watch.hazard[time, cell] / problem.looks  # The share of all looks.
    seen = np.flatnonzero(weight > _NEGLIGIBLE)
    places, place = np.unique((time * mdp.states + state)[seen], return_inverse=True)
    totals = cp.sum(z[seen], axis=1, keepdims=True) @ np.ones((1, mdp.actions))
    # The mass of each place is measured against the reference's rate of looks at its step.
    rates = np.sum(cells * watch.hazard, axis=1) / problem.looks
    pooling = sparse.csr_array((weight[seen] / rates[time[seen]], (place, np.arange(seen.size))))
    shown, rules = pooling @ totals[:, 0], [flow]
    if watch.view:
        looked = cp.Variable((places.size, mdp.actions))
        rules.append(pooling @ z[seen] == looked)
        places, reading = _readings(watch, places)
        shown = reading @ cp.vec(looked, order="C")
    expected, step_of = watch.expected.ravel()[places], places // watch.expected.shape[1]
    rate = rates[step_of]
    looks: Any = np.ones(places.size)
    if watch.reaction:  # The agent's looks at a step, for each of the reference's.
        steps, index = np.unique(step_of, return_inverse=True)
        ratio, summing = (
            cp.Variable(steps.size),
            (np.ones(index.size), (index, np.arange(index.size))),
        )
        looks = ratio[index]
    where = cp.Variable(places.size) if budget else cp.multiply(expected, looks)
    watched, prior = shown - where == 0, mdp.reference[state[seen]]
    if budget:
        states = cp.rel_entr(where, looks) if watch.reaction else -cp.entr(where)
        nats = rate @ (states - cp.multiply(where, np.log(expected)))
        rules += [sparse.csr_array(summing) @ where == ratio] if watch.reaction else []
        if not watch.view:
            # z log(z / (total × prior)), written so that the cone holds the scaled variable.
            terms = cp.rel_entr(scaled[seen], totals)
            terms += cp.multiply(scaled[seen], np.log(size[seen] / prior))
            nats = weight[seen] @ cp.sum(cp.multiply(size[seen], terms), axis=1) + nats
        spending = [nats <= aim]
    else:  # The cone has no interior here, but the constraint is linear.
        spending = [] if watch.view else [z[seen] == cp.multiply(totals, prior)]
    objective = cp.Minimize(cp.sum(cp.multiply(cost, z)))
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The duality gap tells how accurate the answer is.
        program = cp.Problem(objective, [*rules, watched, *spending])
        program.solve(solver=cp.CLARABEL, max_step_fraction=step)
    if scaled.value is None:
        return None

    table, charge = np.zeros((*live.shape, mdp.actions)), np.zeros(watch.expected.shape)
    # The floor keeps costly actions rare even in states that the solution never visits.
    table[live] = size * np.maximum(scaled.value, 1e-30)
    charge.flat[places] = regret / problem.looks * watched.dual_value / rate
    price = max(float(spending[0].dual_value), 0) if budget else math.inf
    bound = dual.bound(mdp, watch, budget, regret / problem.looks * price, charge)
    return occupancy.policy_of(mdp, table), bound


def _readings(watch: Watch, places: NDArray[Any]) -> tuple[NDArray[Any], Any]:
    """The places [t, reading] that looks at the `places` [t, s] can give, and the matrix to them
    from those and their actions."""
    assert watch.view is not None
    mdp, tables = watch.mdp, (sparse.csr_array(x.T * (x.T > _NEGLIGIBLE)) for x in watch.view)
    whole = sparse.kron(sparse.eye_array(mdp.horizon), sparse.kron(*tables), "csc")
    matrix = whole[:, np.ravel(places[:, None] * mdp.actions + np.arange(mdp.actions))].tocsr()
    rows = np.flatnonzero((matrix.sum(axis=1) > 0) & (watch.expected.ravel() > 0))
    return rows, matrix[rows]


def _flow(watch: Watch, cells: Table) -> Any:
    """The matrix from z[t, s, cell, a] to the visits of [t + 1, s′, cell′]."""
    mdp, size, entries = watch.mdp, cells.shape[1], []
    state, action, next_state = (axis[:, None] for axis in np.nonzero(mdp.transition))
    for looked, chance in enumerate((1 - watch.hazard, watch.hazard)):
        time, cell = np.nonzero((cells * chance)[:-1])
        following = watch.ages * watch.after[time, state] if looked else cell + 1 + 0 * state
        arriving = cells[time + 1, following]
        share = (cells * chance)[time, cell] / np.where(arriving > 0, arriving, np.inf)
        rows = ((time + 1) * mdp.states + next_state) * size + following
        columns = ((time * mdp.states + state) * size + cell) * mdp.actions + action
        entries.append((mdp.transition[state, action, next_state] * share, rows, columns))
    values, rows, columns = (np.hstack(each).ravel() for each in zip(*entries, strict=True))
    count = mdp.horizon * mdp.states * size
    return sparse.csr_array((values, (rows, columns)), shape=(count, count * mdp.actions))
