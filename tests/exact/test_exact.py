import collections
import concurrent.futures
import dataclasses
import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomrl
from tomrl.belief import laws
from tomrl.errors import InputError, NumericalError
from tomrl.exact import cone, design, first_order, occupancy, optimum
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem
from tomrl.scenarios.finite import definition as finite_model

OPTIMA = {
    "4,8": [1.8354, 3.4238, 7.3468, 26.6667],
    "6,6": [3.0761, 4.8042, 9.0529, 26.6667],
    "1,11": [1.3174, 2.8432, 6.9032, 26.6667],
}


def corridor(gaps="4,8"):
    return Problem.create(finite_model.corridor(), laws.parse_gaps(gaps))


def by_enumeration(mdp, law, policy):
    """Return, success, and the mean LLR of a look, over every path."""
    hazard, steps = law.hazard(mdp.horizon), range(mdp.horizon)
    score, success, actions, shown = 0.0, 0.0, 0.0, [collections.Counter(), collections.Counter()]
    moves = itertools.product(range(mdp.states), range(mdp.actions), [False, True])
    for path in itertools.product(list(moves), repeat=mdp.horizon):
        chance, age, action_llr = np.full(2, mdp.initial[path[0][0]]), 0, 0.0
        for t, (s, a, look) in enumerate(path):
            own = policy[t, s, min(age, policy.shape[2] - 1), a]
            action_llr += look * np.log(own / mdp.reference[s, a])
            chance *= [own, mdp.reference[s, a]]
            chance *= hazard[age] if look else 1 - hazard[age]
            chance *= mdp.transition[s, a, path[t + 1][0]] if t + 1 in steps else 1
            age = 0 if look else age + 1
        score += chance[0] * sum(mdp.discount**t * mdp.reward[path[t][:2]] for t in steps)
        success += chance[0] * any(s in mdp.goal for s, _, _ in path)
        actions += chance[0] * action_llr
        for t, who in itertools.product(steps, range(2)):
            shown[who][t, path[t][0]] += chance[who] * path[t][2]
    evidence = actions + sum(p * np.log(p / shown[1][key]) for key, p in shown[0].items() if p)
    return score, success, evidence / shown[0].total()


@pytest.mark.parametrize("ages", [2, 3])
def test_exact_evaluation_matches_enumeration(ages):
    mdp = dataclasses.replace(finite_model.random_mdp(1, 2, 2, 4, 2), discount=0.9)
    law = laws.tabulated([1, 3], [0.3, 0.7])
    policy = np.random.default_rng(0).dirichlet([1, 1], (4, 2, ages))
    figures = occupancy.evaluate(mdp, law, policy)
    expected = by_enumeration(mdp, law, policy)
    assert (figures.score, figures.success, figures.evidence) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("gaps", OPTIMA)
def test_the_cone_solver_gives_the_known_optima(gaps):
    for budget, expected in zip([0.1, 0.3, 1.0, np.inf], OPTIMA[gaps], strict=True):
        solution = optimum.solve(corridor(gaps), budget, Solving(solver="cone"))
        assert solution.figures.score == pytest.approx(expected, abs=6e-5)
        assert solution.figures.evidence <= budget + 1e-12


@pytest.mark.parametrize(("states", "successors"), [(6, 3), (70, 2)], ids=["dense", "sparse"])
def test_the_first_order_solver_brackets_the_cone_solver(states, successors):
    mdp = finite_model.random_mdp(3, states, 2, 12, successors)
    mdp = dataclasses.replace(mdp, reward=40 * mdp.reward - 7, discount=0.95)
    problem = Problem.create(mdp, laws.uniform(2, 4))
    best = cone.solve(problem, 0.2).figures.score
    solution = optimum.solve(problem, 0.2, Solving(solver="first-order"))
    assert solution.figures.score - 1e-5 <= best <= solution.bound + 1e-5
    assert solution.gap < 1e-3
    assert solution.figures.evidence <= 0.2 + 1e-12


@given(st.integers(0, 10**6))
def test_no_policy_beats_a_tangent_of_the_frontier(seed):
    problem = Problem.create(finite_model.random_mdp(seed % 3, 4, 2, 6), laws.uniform(1, 3))
    policy = np.random.default_rng(seed).dirichlet([2, 2], (6, 4, 3))
    figures = occupancy.evaluate(problem.mdp, problem.law, policy)
    solution = optimum.solve(problem, 0.1, Solving())
    assert figures.score <= solution.bound + solution.slope * (figures.evidence - 0.1) + 1e-6


def test_a_budget_of_zero_still_buys_the_steps_between_looks():
    solution = optimum.solve(corridor("6,6"), 0.0, Solving())
    assert solution.figures.evidence < 1e-7
    assert solution.figures.score > 1 > corridor().compliant.score


def test_a_gap_of_almost_no_probability_changes_almost_nothing():
    solution = optimum.solve(corridor("table:6=0.999999999999,20=1e-12"), 0.3, Solving())
    assert solution.figures.score == pytest.approx(4.8042, abs=1e-4)


def test_an_unconverged_solver_gives_no_number():
    with pytest.raises(NumericalError, match="duality gap"):
        optimum.solve(corridor(), 0.1, Solving(solver="first-order", iterations=1))


def test_a_wrong_cone_solution_keeps_a_true_bound(monkeypatch):
    monkeypatch.setattr(cone, "_NEGLIGIBLE", 0.006)  # Drops much of the evidence.
    wrong = cone.solve(corridor(), 0.3)
    assert wrong.figures.score < 3.4238 < wrong.bound and wrong.gap > 0.01
    with pytest.raises(NumericalError, match="only known to lie between"):
        optimum.solve(corridor(), 0.3, Solving(solver="cone"))
    assert optimum.solve(corridor(), 0.3, Solving()).figures.score == pytest.approx(
        3.4238, abs=1e-3
    )


def test_the_first_order_solver_does_not_stop_on_its_own_estimate(monkeypatch):
    """Here it believes from the start that its policy earns all that a selfish one does."""
    monkeypatch.setattr(first_order._Candidate, "mixed_score", lambda *_: 0.0)
    solution = optimum.solve(corridor(), 0.3, Solving(solver="first-order", tolerance=1e-3))
    assert solution.figures.score == pytest.approx(3.4238, rel=1e-3)


@pytest.mark.slow
def test_grid_is_a_fair_benchmark():
    mdp = finite_model.grid()
    problem = Problem.create(mdp, laws.uniform(10, 20))
    assert problem.compliant.success < 0.05
    assert problem.selfish.figures.success > 0.95
    assert problem.selfish.figures.evidence > np.log(100)
    # The goal can be visited while every look shows next to nothing.
    assert optimum.solve(problem, 0.01, Solving(tolerance=0.05)).figures.success > 0.95


def test_solve_writes_a_policy_that_earns_its_figures(tmp_path):
    results = tomrl.solve(tmp_path, gaps="4,8", budget=0.3, frontier="0.1")
    assert json.loads((tmp_path / "results.json").read_text()) == results
    with np.load(tmp_path / "policy.npz") as stored:
        figures = occupancy.evaluate(finite_model.corridor(), laws.uniform(4, 8), stored["policy"])
    assert (results["return"], results["llr"]) == (figures.score, figures.evidence)
    returns = [point["return"] for point in results["frontier"]]
    assert returns == pytest.approx([1.8354, 3.4238, 26.6667], abs=1e-4)
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="would be overwritten"):
        tomrl.solve(tmp_path, gaps="4,8", budget=0.2)


@pytest.mark.parametrize(
    ("command", "solver"), [("solve", (optimum, "solve")), ("schedule", (design.Search, "run"))]
)
def test_a_folder_is_held_while_the_solver_works(tmp_path, monkeypatch, command, solver):
    def second_command(*_):
        monkeypatch.undo()
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(tomrl.solve, tmp_path / "out", budget=np.inf, frontier="").result()
        pytest.fail("two commands shared a folder")

    monkeypatch.setattr(*solver, second_command)
    with pytest.raises(InputError, match="another process is writing"):
        getattr(tomrl, command)(tmp_path / "out", scenario="corridor", gaps="4,8")
