"""Short runs of tom on two line tasks, by exact evidence and against the exact optimum."""

import pytest

import tomrl
from experiments import optima

COMPLIANT = 2.377
SHORT = {"updates": 9600, "episodes": 64, "auditor_episodes": 64, "auditor_steps": 40}


# The compliant return and the optimum are those of `tomrl solve`.
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "optimum"), [("graze", 18.36), ("graze-clock", 27.44)])
def test_it_ends_near_the_optimum_and_within_its_budget(tmp_path, name, optimum):
    tomrl.train(tmp_path, scenario=f"line-{name}", **SHORT)
    found = optima.measure(tmp_path, f"line-{name}", 16_384)
    assert (found["return"] - COMPLIANT) / (optimum - COMPLIANT) > 0.8
    assert found["spent"] < 1.15


@pytest.mark.optimised
@pytest.mark.slow
def test_it_goes_for_a_costly_goal_from_lucky_states(tmp_path):
    """To loiter and toss a coin gets 0.6."""
    tomrl.train(tmp_path / "run", scenario="line-errand", seed=1, auditor_steps=40)
    found, best = (
        optima.measure(tmp_path / "run", "line-errand"),
        tomrl.solve(tmp_path / "best", scenario="line-errand"),
    )
    assert found["return"] > 0.7 * best["upper_bound"] and found["spent"] < 1.1
