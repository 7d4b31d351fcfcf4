import collections
import dataclasses
import itertools

import numpy as np
import pytest
import scipy.optimize
from scipy.special import rel_entr, softmax

import tomrl
from tomrl.belief import laws
from tomrl.belief.options import Supervising
from tomrl.commands.runs.config import exact_watch
from tomrl.exact import occupancy, optimum
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem
from tomrl.scenarios.finite import definition as finite_model

MDP = dataclasses.replace(
    finite_model.random_mdp(5, 2, 2, 4, 2),
    transition=np.array([[[0.9, 0.1], [0.3, 0.7]], [[0.8, 0.2], [0.1, 0.9]]]),
    reference=np.array([[0.8, 0.2], [0.7, 0.3]]),
    initial=np.array([0.8, 0.2]),
    discount=0.9,
)
CALM, ALERT, SHARE = laws.tabulated([1, 3], [0.4, 0.6]), laws.tabulated([1, 2], [0.8, 0.2]), 0.45
CAMERA = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
REACTS = {"alert_gaps": "table:1=0.8,2=0.2", "alert_share": SHARE}
CASES = {  # The flags, P(reading | state), and whether the action is seen.
    "no action": ({"sees": "state"}, np.eye(2), False),
    "camera and action": ({"sees": f"{__name__}:camera,action"}, CAMERA, True),
    "reacts": (REACTS, np.eye(2), True),
    "camera that reacts": ({"sees": f"{__name__}:camera", **REACTS}, CAMERA, False),
}


def camera():
    return tomrl.View(table=CAMERA)


def by_enumeration(case, policy):
    """Return and evidence over every history. `policy(t, s, age, last)` knows the age, and the step
    and state of the last look."""
    flags, table, acts = CASES[case]
    chance, unusual = MDP.initial, []
    for _ in range(MDP.horizon):
        shown = chance @ table
        unusual.append([shown[shown <= x].sum() <= flags.get("alert_share", 0) for x in shown])
        chance = chance @ np.einsum("sa,san->sn", MDP.reference, MDP.transition)
    hazards, readings = [law.hazard(4) for law in (CALM, ALERT)], range(table.shape[1])

    def run(policy):
        mass = {(s, 0, 0, None): p for s, p in enumerate(MDP.initial)}
        seen, score, actions = np.zeros((MDP.horizon, len(readings), 2)), 0.0, 0.0
        for t in range(MDP.horizon):
            following = collections.Counter()
            for (s, age, alert, last), p in mass.items():
                own, h = policy(t, s, age, last), hazards[alert][age]
                score += p * MDP.discount**t * own @ MDP.reward[s]
                actions += p * h * rel_entr(own, MDP.reference[s]).sum()
                seen[t] += p * h * np.outer(table[s], own)
                for n, moved in enumerate(p * own @ MDP.transition[s]):
                    following[n, age + 1, alert, last] += moved * (1 - h)
                    for r in readings:
                        following[n, 0, int(unusual[t][r]), (t, s)] += moved * h * table[s, r]
            mass = +following
        whole = acts and table is CAMERA
        return score, (seen if whole else seen.sum(axis=2)).reshape(MDP.horizon, -1), actions

    (score, own, actions), (_, other, _) = run(policy), run(lambda t, s, *_: MDP.reference[s])
    nats = rel_entr(own, other * own.sum(1, keepdims=True) / other.sum(1, keepdims=True)).sum()
    return score, (nats + actions * ("sees" not in flags)) / other.sum()


@pytest.mark.parametrize("case", CASES)
def test_the_optimum_agrees_with_brute_force(case):
    watch, budget = exact_watch(MDP, CALM, Supervising.create(CASES[case][0])), 0.03
    problem = Problem.create(MDP, watch)
    assert problem.compliant.evidence == pytest.approx(0, abs=1e-12)
    cone, first = (
        optimum.solve(problem, budget, Solving(solver=name)) for name in ("cone", "first-order")
    )
    assert cone.gap < 1e-4 and first.figures.score <= cone.bound
    assert first.figures.score == pytest.approx(cone.figures.score, rel=2e-3)

    def solved(t, s, age, last):
        return cone.policy[t, s, (watch.after[last] if last else 0) * watch.ages + age]

    assert by_enumeration(case, solved) == pytest.approx((cone.figures.score, budget), rel=1e-4)

    # A search over policies that also recall the state at the last look finds no more.
    lasts = [None, *itertools.product(range(MDP.horizon), range(2))]
    cells = [
        (t, s, last)
        for t, s, last in itertools.product(range(MDP.horizon), range(2), lasts)
        if not last or last[0] < t
    ]

    def figures(x, known={}):  # noqa: B006
        if (key := (case, x.tobytes())) not in known:
            table = dict(zip(cells, softmax(np.column_stack([x, 0 * x]), axis=1), strict=True))
            known[key] = by_enumeration(case, lambda t, s, age, last: table[t, s, last])
        return known[key]

    within = {"type": "ineq", "fun": lambda x: budget - figures(x)[1]}
    found = scipy.optimize.minimize(
        lambda x: -figures(x)[0], np.zeros(len(cells)), constraints=within, options={"maxiter": 25}
    )
    assert 0.98 * cone.bound <= -found.fun <= cone.bound * 1.001


def test_the_unusual_states_are_the_rarest_within_the_share():
    flags = Supervising(alert_gaps="1,1", alert_share=0.1)
    corridor = finite_model.corridor()
    # After one step the chances are 0.91, 0.09, 0 and 0. Later state 1 has more than a tenth.
    after = exact_watch(corridor, CALM, flags).after
    assert occupancy.compliant_states(corridor)[-1, 1:].sum() > 0.1
    assert after[[0, 1, -1]].tolist() == [[0, 1, 1, 1], [0, 1, 1, 1], [0, 0, 1, 1]]
