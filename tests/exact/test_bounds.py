"""No policy within the budget beats a bound, however the rewards are scaled."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import rel_entr

from tomrl.belief import laws
from tomrl.exact import design, dual, occupancy, optimum
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem
from tomrl.scenarios.finite.definition import FiniteMdp, corridor, random_mdp
from tomrl.scenarios.line import grid

LAW = laws.uniform(2, 3)
VARIANTS = ["cone", "no budget", "first-order", "last-look", "private state"]


def badly_scaled(random, private):
    """Rewards of any unit and offset, beside penalties on a few actions or on a whole state."""
    mdp = random_mdp(random.integers(10**6), 2 if private else 4, 3, 6, 2)
    if private:
        transition = grid.remembering(mdp.transition, mdp.at_goal)
        parts = np.tile(mdp.reference, (2, 1)), np.pad(mdp.initial, (0, 2)), mdp.goal, 6, 1.0
        mdp = grid.Grid(transition, np.zeros((4, 3)), *parts, np.arange(2.0))
    reward = (random.normal(size=(4, 3)) + random.choice([0, -30])) * 10 ** random.uniform(-3, 2)
    reward[random.random((4, random.choice([1, 3, 3]))) * np.ones(3) < 0.2] = -(
        10 ** random.uniform(3, 9)
    )
    return dataclasses.replace(mdp, reward=reward, discount=random.choice([0.9, 1.0]))


def rivals(random, problem, policy):
    """The figures of policies near the given one and far from it, with and without penalties."""
    allowed = problem.mdp.reward > -1e3
    allowed = (allowed + 1e-30).reshape(4, *[1] * (policy.ndim - 3), 3)
    for spread in np.geomspace(1e-3, 3, 6):
        for base in (policy, allowed * problem.unsolved(0).policy):
            weights = base * np.exp(spread * random.normal(size=policy.shape))
            yield problem.evaluate(weights / weights.sum(axis=-1, keepdims=True))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("seed", range(6))
def test_no_policy_of_a_badly_scaled_mdp_beats_its_bound(variant, seed, monkeypatch):
    random, bounds, bound = np.random.default_rng([seed, VARIANTS.index(variant)]), [], dual.bound
    mdp = badly_scaled(random, variant == "private state")
    problem = Problem.create(mdp, LAW, variant == "last-look")
    budget = (variant != "no budget") * random.uniform(0.05, 0.9) * problem.selfish.budget
    # The bounds as the dual gives them, before any is raised to the policy's return.
    monkeypatch.setattr(dual, "bound", lambda *point: bounds.append(bound(*point)) or bounds[-1])
    solver = variant if variant in ("cone", "first-order") else "auto"
    solution = optimum.solve(problem, budget, Solving(solver=solver, tolerance=1e-3))
    assert solution.figures.evidence <= budget + 1e-7 and solution.gap <= 1e-3

    # Any other point of the dual is what a solver that did badly might give.
    shape = (6, 4, 3, 13) if problem.remembers else (6, 4)
    for size in 10.0 ** np.arange(-4, 11, 2):
        bounds.append(bound(mdp, LAW, budget, size, size * random.normal(size=shape)))
    for figures in (solution.figures, *rivals(random, problem, solution.policy)):
        excess = figures.evidence - budget + 1e-12
        for value, slope in bounds:
            # Beyond the budget, a policy may earn `slope` more for each nat.
            assert figures.score <= value + slope * (excess if budget else max(excess, 1e-12))
    assert min(*bounds, (problem.selfish.bound,))[0] == pytest.approx(solution.bound, rel=1e-6)


def bandit(rewards):
    """One state and one step, which is watched."""
    parts = np.array([rewards], float), np.full((1, 3), 1 / 3), np.ones(1), np.zeros(1, int)
    return Problem.create(FiniteMdp(np.ones((1, 3, 1)), *parts, 1, 1.0), laws.uniform(1, 1))


def test_the_dual_by_hand():
    problem = bandit([0, 1, 2])
    found = dual.bound(problem.mdp, problem.law, 0.25, 2.0, np.array([[7.0]]))
    assert found == pytest.approx((0.5 + 2 * math.log((1 + math.exp(0.5) + math.e) / 3), 2))
    for multiplier, expected in ((0.0, 2), (math.inf, 1), (math.nan, math.inf), (-1.0, math.inf)):
        found = dual.bound(problem.mdp, problem.law, 0.0, multiplier, np.zeros((1, 1)))
        assert found.value == pytest.approx(expected)


@pytest.mark.parametrize("solver", ["cone", "first-order"])
@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e9])
def test_a_forbidden_action_costs_evidence_and_no_return(solver, penalty):
    """Never taking one of three actions shows log 1.5 nats, and the rest buys the better arm."""
    best = brentq(lambda p: rel_entr([p, 1 - p], 1 / 3).sum() - 0.6, 0.5, 1)
    solution = optimum.solve(bandit([-penalty, 0, 1]), 0.6, Solving(solver=solver))
    assert best - 1e-4 < solution.figures.score <= best + 1e-12
    assert best <= solution.bound < best + 1e-4


def with_penalty(penalty):
    mdp = dataclasses.replace(corridor(), horizon=10)
    mdp.reward[0, 2], mdp.reward[1, 1] = 1e-4, -penalty
    return mdp


def test_a_penalty_does_not_hide_small_rewards_or_a_wide_gap():
    mild, huge = (Problem.create(with_penalty(size), LAW) for size in (1e2, 1e9))
    assert huge.selfish.figures.score == pytest.approx(mild.selfish.figures.score, rel=1e-12)
    assert huge.gap(0.5, 1.0) == pytest.approx(0.5 / huge.selfish.bound)
    unlimited = dataclasses.replace(mild.mdp, reward=np.array([[-1e9, 0, 1e-4]] * 4))
    assert Problem.create(unlimited, LAW).selfish.figures.score == pytest.approx(1e-3)


def test_schedules_are_compared_on_true_bounds():
    table = np.array([0.25, 0.5, 0.25])
    mild, huge = (
        design.Search(with_penalty(size), np.arange(2, 5), 3.0, 0.3).respond(table).response
        for size in (1e3, 1e9)
    )
    law = laws.tabulated([2, 3, 4], table)
    assert occupancy.evaluate(with_penalty(1e9), law, huge.policy).score <= huge.bound
    assert (huge.figures.score, huge.bound) == pytest.approx((mild.bound,) * 2, rel=1e-4)
