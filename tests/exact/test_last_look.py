"""The evidence of a look given the last one: exact figures, the optimum, the learner, the audit."""

import collections
import itertools

import numpy as np
import pytest

import tomrl
from tomrl.belief import laws
from tomrl.exact import last_look, occupancy
from tomrl.scenarios.finite.definition import random_mdp

TASK = {"scenario": "corridor", "gaps": "2,4", "budget": 0.1}


def seen_sequences(mdp, hazard, policy):
    """The chance of all that a supervisor may see in an episode, by listing every path."""
    chances, pairs = collections.Counter(), itertools.product(range(mdp.states), range(mdp.actions))
    steps = list(itertools.product(pairs, (False, True)))
    for path in itertools.product(steps, repeat=mdp.horizon):
        chance, states, age, last, seen = 1.0, mdp.initial, 0, 0, ()
        for time, ((state, action), looks) in enumerate(path):
            if chance:
                chance *= states[state] * policy[time, state, age, last, action]
                chance *= hazard[age] if looks else 1 - hazard[age]
                states, seen = mdp.transition[state, action], (*seen, looks and (state, action))
                age, last = (0, 1 + action * mdp.states + state) if looks else (age + 1, last)
        chances[seen] += chance
    return {seen: chance for seen, chance in chances.items() if chance}


def test_the_evidence_is_the_divergence_of_the_whole_sequence_of_looks():
    mdp, law = random_mdp(0, 2, 2, horizon=4, successors=2), laws.uniform(1, 3)
    policy = np.random.default_rng(0).dirichlet(np.ones(2), (4, 2, 3, 5))
    compliant = np.broadcast_to(mdp.reference[:, None, None], policy.shape)
    own, other = (seen_sequences(mdp, law.hazard(), each) for each in (policy, compliant))
    nats = sum(chance * np.log(chance / other[seen]) for seen, chance in own.items())
    looks = sum(chance * sum(map(bool, seen)) for seen, chance in own.items())
    assert last_look.evaluate(mdp, law, policy).evidence == pytest.approx(nats / looks, rel=1e-9)


def test_a_policy_without_memory_has_its_usual_figures():
    mdp, law = random_mdp(1, 5, horizon=9), laws.uniform(2, 4)
    policy = np.random.default_rng(0).dirichlet(np.ones(3), (9, 5, 4))
    found, usual = last_look.evaluate(mdp, law, policy, False), occupancy.evaluate(mdp, law, policy)
    assert found[:6] == pytest.approx(usual[:6], rel=1e-9)


@pytest.mark.optimised
def test_the_learner_reaches_the_optimum_and_the_auditor_finds_its_evidence(tmp_path):
    best = tomrl.solve(tmp_path / "best", evidence="last-look", frontier="", **TASK)
    assert best["duality_gap"] < 0.01 and best["llr"] <= 0.1 + 1e-7
    results = tomrl.train(tmp_path / "run", evidence="last-look", auditor_episodes=8192, **TASK)
    (row,), least = results["seeds"], best["compliant_return"]
    assert (results["auditor"], results["exact"], results["verdict"]) == ("last-look", True, "met")
    assert 0.95 < (row["return"] - least) / (best["upper_bound"] - least) <= 1
    assert row["sampled_return"] == pytest.approx(row["return"], abs=0.15)
    assert row["audited_llr"] == pytest.approx(row["llr"], abs=0.02)


def test_noisy_tokens_are_refused(tmp_path):
    with pytest.raises(tomrl.InputError, match="perfect"):
        tomrl.train(tmp_path, evidence="last-look", hit_rate=0.9, **TASK)
