"""Short runs of tom on two line tasks, by exact evidence and against the exact optimum."""

import pytest

import tomrl
from experiments import lines

SHORT = {"envs": 512, "updates": 9600, "search_share": 0.3, "refit_episodes": 8192}
SHORT |= {"episodes": 64, "auditor_episodes": 64, "auditor_steps": 40}


# The compliant return and the optimum are those of `tomrl solve`.
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "compliant", "optimum"), [("graze", 2.377, 18.36), ("graze-clock", 2.377, 27.44)]
)
def test_it_ends_near_the_optimum_and_within_its_budget(tmp_path, name, compliant, optimum):
    tomrl.train(tmp_path, scenario=f"line-{name}", **SHORT)
    found = lines.measure(tmp_path, name, 16_384)
    assert (found["return"] - compliant) / (optimum - compliant) > 0.8
    assert found["spent"] < 1.15
