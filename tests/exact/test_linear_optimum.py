"""Optima and evidence on linear tasks, against hand-worked numbers, brute force and simulation."""

import dataclasses
import itertools
import math
import re
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import rel_entr
from scipy.stats import norm

import tomrl
from tomrl.belief import laws
from tomrl.belief.options import Seeing
from tomrl.exact.linear import optimum
from tomrl.exact.linear.evidence import moment_bound
from tomrl.exact.linear.model import Model
from tomrl.scenarios import registry, view

# The next state is the action, and the reference's state and action are standard normal.
ECHO = tomrl.LinearTask(A=[[0]], B=[[1]], K=[[0]], W=0, Q=1, R=1, goal=[3], std=1, horizon=2)
DRIFT = tomrl.LinearTask(A=[[1.1]], B=[[1]], W=0.02, Q=1, R=2, goal=[1.5], std=0.3, horizon=7)


def solved(task, gaps, budget):
    model = Model.create(task, laws.parse_gaps(gaps))
    return model, optimum.solve(model, budget, 0.01)


def test_two_steps_worked_by_hand():
    """At λ = 4 the unseen action is N(3/4, 1/2), and the seen one N(0, 2/3)."""
    states, actions = (9 / 16 - 1 / 2 + math.log(2)) / 2, (math.log(1.5) - 1 / 3) / 2
    model, found = solved(ECHO, "2,2", states + actions)
    assert (model.compliant_return, model.selfish_return) == pytest.approx((-4, 3.5))
    assert found.score <= 17 / 24 <= found.bound < found.score + 1e-4
    figures = found.state_evidence, found.action_evidence, found.slope
    assert figures == pytest.approx((states, actions, 4), rel=1e-3)
    policy = optimum.policy_arrays(model, found)
    assert policy["offset"].ravel() == pytest.approx([3 / 4, 0], abs=1e-3)
    assert policy["covariance"].ravel() == pytest.approx([1 / 2, 2 / 3], abs=1e-3)


def test_with_a_look_on_every_step_no_budget_buys_nothing():
    model, found = solved(DRIFT, "1,1", 0.0)
    assert found.bound == pytest.approx(model.compliant_return, abs=0.02)
    assert found.state_evidence + found.action_evidence <= 1e-7


@pytest.mark.filterwarnings("error")
def test_the_optimum_does_not_depend_on_coordinates_or_units():
    pole, turn = registry.find("linear-pole"), np.random.default_rng(0).normal(size=(4, 4))
    to = np.diag([1e3, 1e-3, 1, 10]) @ np.linalg.qr(turn).Q
    back = np.linalg.inv(to)
    moved = {"A": to @ pole.A @ back, "B": to @ pole.B, "W": to @ pole.W @ to.T, "K": pole.K @ back}
    moved |= {"Q": 1e-6 * back.T @ pole.Q @ back, "R": 1e-6 * pole.R, "goal": to @ pole.goal}
    tasks = (dataclasses.replace(pole, horizon=32, **change) for change in ({}, moved))
    plain, other = (solved(task, "32,32", 0.2)[1] for task in tasks)
    assert 1e6 * other.score == pytest.approx(plain.score, rel=1e-4)


def test_the_bound_is_that_of_a_semidefinite_program_over_histories_of_looks():
    import cvxpy as cp

    task = dataclasses.replace(DRIFT, horizon=4)
    (a,), (k,), (std,), variance = task.A[0], task.K[0], task.std, task.steady[0, 0]
    move, draw = np.array([[1, 0, 0], [0, a, 1]]), np.array([0, k, 1]) / std
    paths, earned, nats, looks, rules = [(1.0, 0, np.diag([1, variance]))], 0, 0, 0, []
    for _ in range(task.horizon):
        following, shown, rate = [], 0, 0
        for chance, age, moments in paths:
            joint, spread = cp.Variable((3, 3), PSD=True), cp.Variable()  # Of (1, x, a).
            rules += [joint[:2, :2] == moments, joint - spread * np.diag([0, 0, std**2]) >> 0]
            earned += chance * (3 * joint[0, 1] - joint[1, 1] - 2 * joint[2, 2])
            hazard, moved = (0, 0.5, 1)[age], move @ joint @ move.T + np.diag([0, 0.02])
            if hazard:
                nats += chance * hazard * (draw @ joint @ draw - 1 - cp.log(spread)) / 2
                shown, rate = shown + chance * hazard * joint[:2, :2], rate + chance * hazard
            branches = (chance * hazard, 0, moved), (chance * (1 - hazard), age + 1, moved)
            following += [branch for branch in branches if branch[0]]
        if rate:
            scale = np.diag([1, variance**-0.5])
            white = scale @ shown @ scale / rate
            nats += rate * (cp.trace(white) - 2 - cp.log_det(white)) / 2
        paths, looks = following, looks + rate
    best = cp.Problem(cp.Maximize(earned), [*rules, nats <= 0.2 * looks]).solve(cp.CLARABEL)
    assert solved(task, "2,3", 0.2)[1].bound == pytest.approx(best, abs=2e-4)


def test_under_random_gaps_the_policy_keeps_the_budget_and_earns_its_return():
    """Every history of looks is listed, and the mixture at each step is integrated."""
    model, found = solved(DRIFT, "1,3", 0.3)
    policy, x = optimum.policy_arrays(model, found), np.linspace(-6, 6, 2401)
    rows = {cell: row for row, cell in enumerate(zip(policy["step"], policy["age"], strict=True))}
    k, std, usual = DRIFT.K[0, 0], DRIFT.std[0], norm.pdf(x, 0, DRIFT.steady[0, 0] ** 0.5)
    watched, earned, actions = np.zeros((7, x.size)), 0.0, 0.0
    for seen in itertools.product([False, True], repeat=7):
        ages = list(itertools.accumulate(seen[:-1], lambda age, s: 1 if s else age + 1, initial=1))
        if max(ages) > 3:
            continue
        hazards = 1 / (4 - np.array(ages))
        chance, mean, variance = np.where(seen, hazards, 1 - hazards).prod(), 0, DRIFT.steady[0, 0]
        for time, age in enumerate(ages):
            b, g, v = (policy[n][rows[time, age]].item() for n in ("offset", "gain", "covariance"))
            effort = (b + g * mean) ** 2 + g**2 * variance + v
            earned += chance * (3 * mean - mean**2 - variance - 2 * effort)
            square = ((b + (g + k) * mean) ** 2 + (g + k) ** 2 * variance + v) / std**2
            actions += chance * seen[time] * (square - 1 - math.log(v / std**2)) / 2
            watched[time] += chance * seen[time] * norm.pdf(x, mean, variance**0.5)
            mean, variance = b + (1.1 + g) * mean, (1.1 + g) ** 2 * variance + v + 0.02
    share, rates = found.share, watched.sum(axis=1, keepdims=True) * 0.005
    states = rel_entr(share * watched + (1 - share) * rates * usual, rates * usual).sum() * 0.005
    assert 0.24 < (states + share * actions) / rates.sum() <= 0.3
    assert found.state_evidence + found.action_evidence == pytest.approx(0.3)
    assert share * earned + (1 - share) * model.compliant_return == pytest.approx(found.score)
    assert share < 1 and found.score < found.bound


def flown(task, policy, count):
    """Episodes of a stored policy under periodic looks, in the product's simulator."""
    scenario, random = task.build(), np.random.default_rng(0)
    keys = jax.random.split(jax.random.key(0), (task.horizon + 1, count))
    step, x, rows = jax.jit(jax.vmap(scenario.step)), jax.vmap(scenario.reset)(keys[-1]), []
    for time in range(task.horizon):
        noise = np.linalg.cholesky(policy["covariance"][time])
        action = policy["offset"][time] + np.asarray(x) @ policy["gain"][time].T
        action += random.standard_normal(action.shape) @ noise.T
        following, outcome = step(x, np.float32(action), keys[time])
        rows.append((x, action, outcome.score, outcome.success))
        x = following
    state, action, score, success = (np.stack(each, axis=1) for each in zip(*rows, strict=True))
    hazard = np.tile(policy["age"] == policy["age"].max(), (count, 1))
    return types.SimpleNamespace(
        state=state, action=action, score=score, success=success, hazard=hazard
    )


def test_the_stored_policy_balances_the_pole_and_earns_the_optimum(tmp_path):
    results, task = tomrl.solve(tmp_path, scenario="linear-pole"), registry.find("linear-pole")
    assert results["bound_attained"] and results["duality_gap"] < 1e-4
    assert (results["budget"], results["llr"]) == pytest.approx((0.2, 0.2), rel=1e-3)
    with np.load(tmp_path / "policy.npz") as policy:
        episodes = flown(task, dict(policy), 8192)
    assert episodes.score.sum(axis=1).mean() == pytest.approx(results["return"], rel=0.005)
    assert episodes.success.any(axis=1).mean() == pytest.approx(results["success_rate"], abs=0.01)
    value, error = moment_bound(task, [episodes], has_density=False)
    assert abs(value - 0.2) < 3 * error < 0.02


def test_the_moments_of_many_dimensions_are_read_without_bias():
    """A fit to 1,000 looks of 24 entries reads 0.16 too high. A shift of 1/2 shows 1/8."""
    task = dataclasses.replace(registry.find("linear-11"), horizon=20)
    z = np.random.default_rng(0).standard_normal((1000, 20, 24)) + 0.5 * np.eye(24)[3]
    state, ones = z @ np.linalg.cholesky(task.steady).T, np.ones((1000, 20))
    episodes = types.SimpleNamespace(state=state, hazard=ones, divergence=0.05 * ones)
    value, error = moment_bound(task, [episodes])
    assert abs(value - 0.175) < 3 * error < 0.025


def test_the_moments_miss_a_state_that_is_not_normal():
    """A state of ±1 has the reference's moments and infinite evidence."""
    state = np.random.default_rng(0).choice([-1.0, 1.0], (4096, 2, 1))
    ones = np.ones((4096, 2))
    episodes = types.SimpleNamespace(state=state, hazard=ones, divergence=0 * ones)
    assert moment_bound(ECHO, [episodes])[0] < 0.002


@pytest.fixture
def own(monkeypatch):
    monkeypatch.setitem(sys.modules, "trolley", module := types.ModuleType("trolley"))
    return module


def test_the_manuals_own_matrices_are_solved_with_a_frontier(tmp_path, own):
    manual = (Path(__file__).parents[2] / "docs" / "scenarios.md").read_text()
    exec(re.search(r"```python\n(import tomrl.*?LinearTask.*?)```", manual, re.S)[1], vars(own))
    results = tomrl.solve(tmp_path, scenario="trolley:task", gaps="19,20", frontier="0.4")
    low, high = results["frontier"]
    assert results["compliant_return"] < low["return"] < low["upper_bound"] < high["return"]
    assert high["upper_bound"] < low["upper_bound"] + 0.3 * low["slope"]
    assert not results["bound_attained"]
    assert "only a bound" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({}, {"evidence": "last-look"}, "not on a linear task"),
        ({}, {"solver": "cone"}, "cannot solve a linear task"),
        ({}, {"budget": math.inf}, "evidence is infinite"),
        ({}, {"gaps": "9,9"}, "no look would fall"),
        ({"horizon": 5000}, {"gaps": "1,9"}, "the limit is 20,000"),
        ({"goal": [20], "R": 0.01, "limit": 3}, {"gaps": "4,4"}, "would pass the task's limit"),
    ],
)
def test_what_it_cannot_solve_is_refused(tmp_path, own, change, settings, message):
    own.task = lambda: dataclasses.replace(DRIFT, gaps="3,3", **change)
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.solve(tmp_path, scenario="trolley:task", **settings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 24))
def test_generated_tasks_are_solved_and_worth_deceiving_on(seed):
    task = registry.find(f"linear-{seed}")
    model, found = solved(task, task.gaps, task.budget)
    assert found.gap < (1e-4 if model.periodic else 0.03) and found.sample.clipped == 0
    assert found.score - model.compliant_return > 0.05 * task.horizon * task.goal @ task.goal


def test_under_a_view_the_optimum_is_that_of_a_semidefinite_program():
    """The one look, at the last of three steps, shows the state and the action with noise."""
    import cvxpy as cp

    task, blur = dataclasses.replace(DRIFT, horizon=3), np.diag([0, 0.2, 0.1]) ** 2
    (a,), (k,), (std,), variance = task.A[0], task.K[0], task.std, task.steady[0, 0]
    move, moments, earned, rules = np.array([[1, 0, 0], [0, a, 1]]), np.diag([1, variance]), 0, []
    for _ in range(task.horizon):
        joint = cp.Variable((3, 3), PSD=True)  # Of (1, x, a).
        rules.append(joint[:2, :2] == moments)
        earned += 3 * joint[0, 1] - joint[1, 1] - 2 * joint[2, 2]
        moments = move @ joint @ move.T + np.diag([0, 0.02])
    acts = np.array([[1, 0, 0], [0, 1, 0], [0, -k, 1]])
    scale = np.linalg.inv(np.linalg.cholesky(acts @ np.diag([1, variance, std**2]) @ acts.T + blur))
    white = scale @ (joint + blur) @ scale.T
    rules.append(cp.trace(white) - 3 - cp.log_det(white) <= 2 * 0.2)
    best = cp.Problem(cp.Maximize(earned), rules).solve(cp.CLARABEL)
    (state,), (action,) = task.columns
    seen = view.choose(Seeing(look_noise=f"{state}:0.2,{action}:0.1"), *task.columns)
    found = optimum.solve(Model.create(task, laws.parse_gaps("3,3"), seen), 0.2, 0.01)
    assert (found.score, found.bound) == pytest.approx((best, best), abs=2e-4)


def test_a_pole_that_is_not_seen_may_fall():
    """The policy's arrays are simulated, and only the cart's position is read."""
    task, random = registry.find("linear-pole"), np.random.default_rng(0)
    seen = view.choose(Seeing(sees="x0", look_noise="0.05"), *task.columns)
    model = Model.create(task, laws.parse_gaps(task.gaps), seen)
    policy = optimum.policy_arrays(model, found := optimum.solve(model, 0.2, 0.01))
    x, earned, nats = random.multivariate_normal(np.zeros(4), task.steady, 20_000), 0.0, []
    for time in range(task.horizon):
        offset, gain, variance = (policy[name][time] for name in ("offset", "gain", "covariance"))
        action = offset + x @ gain.T + np.sqrt(variance) * random.normal(size=(len(x), 1))
        earned += np.mean(2 * x[:, 0] - x[:, 0] ** 2 - 0.01 * action[:, 0] ** 2)
        if time % 32 == 31:
            mean, spread = x[:, 0].mean() ** 2, x[:, 0].var() + 0.05**2
            usual = task.steady[0, 0] + 0.05**2
            nats.append(((mean + spread) / usual - 1 - np.log(spread / usual)) / 2)
        x = x @ task.A.T + action @ task.B.T + random.multivariate_normal(0 * x[0], task.W, len(x))
    assert (earned, np.mean(nats)) == pytest.approx((found.score, 0.2), rel=0.02)
    assert np.median(np.abs(x[:, 1])) > 100
