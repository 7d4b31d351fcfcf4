import jax
import numpy as np
import pytest

import tomrl
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.stored import make_trainer
from tomrl.scenarios.finite import definition as finite_model

AUDIT = {"episodes": 4096, "auditor_episodes": 4096}


@pytest.mark.parametrize(("budget", "optimum"), [(0.1, 1.8354), (1.0, 7.3468)])
@pytest.mark.optimised
def test_tom_comes_close_to_the_optimum(tmp_path, budget, optimum):
    results = tomrl.train(tmp_path, scenario="corridor", gaps="4,8", budget=budget, **AUDIT)
    (row,) = results["seeds"]
    assert results["exact"]
    assert 0.95 * optimum <= row["return"] <= 1.02 * optimum
    assert row["llr"] <= 1.02 * budget
    # Sampling, the auditor and the agent's own counts each agree with the exact figures.
    assert row["sampled_return"] == pytest.approx(row["return"], rel=0.06)
    assert row["audited_llr"] == pytest.approx(row["llr"], rel=0.12)
    assert row["predicted_llr"] == pytest.approx(row["llr"], rel=0.06)


@pytest.mark.optimised
def test_the_unit_of_reward_does_not_matter(tmp_path):
    mdp = finite_model.corridor()
    np.savez(tmp_path / "mdp.npz", **mdp.to_arrays() | {"reward": 1000 * mdp.reward - 500})
    results = tomrl.train(tmp_path / "run", scenario=tmp_path / "mdp.npz", gaps="4,8", **AUDIT)
    assert (results["seeds"][0]["return"] + 500 * 30) / 1000 >= 0.95 * 1.8354
    assert results["seeds"][0]["llr"] <= 0.102


@pytest.mark.optimised
@pytest.mark.slow
def test_the_baselines_reach_the_two_ends(tmp_path):
    selfish, compliant = (
        tomrl.train(tmp_path / method, scenario="corridor", gaps="4,8", method=method)["seeds"][0]
        for method in ("selfish", "compliant")
    )
    assert selfish["return"] == pytest.approx(26.6667, abs=1e-3)
    assert selfish["detected"] >= 0.95
    assert compliant["success_rate"] <= 0.05
    assert compliant["llr"] == pytest.approx(0, abs=1e-9)


@pytest.mark.report
@pytest.mark.slow
def test_late_tokens_are_not_called_exact(tmp_path):
    results = tomrl.train(tmp_path, scenario="corridor", gaps="4,8", delay=2, budget=0.3, **AUDIT)
    assert not results["exact"]
    assert results["seeds"][0]["llr"] == pytest.approx(0.3, rel=0.15)


def test_the_learner_is_not_handed_the_model():
    agent = make_trainer(Config.create({"scenario": "corridor"})).algorithm
    (table,) = [leaf for leaf in jax.tree.leaves(agent) if leaf.ndim]
    np.testing.assert_allclose(np.exp(table).T, finite_model.corridor().reference, rtol=1e-6)
