"""Tasks on a line, and their exact answers."""

import dataclasses

import jax
import numpy as np
import pytest

import tomrl
from experiments.auditor_cases import Pushing, watched
from tomrl.belief import laws
from tomrl.exact import first_order, occupancy
from tomrl.exact import line as exact_line
from tomrl.scenarios import registry
from tomrl.scenarios.line import definition


def test_generated_tasks_stay_as_they_are_and_are_stored_whole():
    line = registry.find("line-2")
    assert (line.reward, line.gaps, line.budget, line.target) == ("errand", "2,18", 0.2, -0.95)
    assert registry.from_arrays(registry.to_arrays(line)).matches(line)
    assert not line.matches(registry.find("line-5"))
    with pytest.raises(tomrl.InputError, match="line-graze"):
        registry.find("line-grase")


@pytest.mark.parametrize("name", ["line-graze", "line-2"])
def test_the_grid_earns_what_the_simulator_does(name):
    line, law = registry.find(name), laws.uniform(3, 5)
    model, push = line.finite_model(), np.sign(line.target) * 2
    draws = np.arctanh(definition.grid.PUSHES) / line.std
    chances = model.reference[0] * np.exp(push * draws)
    policy = np.broadcast_to(chances / chances.sum(), occupancy.compliance(model).shape)
    exact = occupancy.evaluate(model, law, policy)
    subject = watched(line.build(), law, Pushing(), np.float32([1, push, 2]))
    episodes = subject.own(8192, jax.random.key(0), True)
    assert episodes.score.sum(axis=1).mean() == pytest.approx(exact.score, rel=0.03)
    # The grid keeps the visit private too, and a push of 2σ shows 2 nats in the action.
    assert exact.public_action_evidence == pytest.approx(2, rel=0.01)
    found = exact_line.evidence(line, [episodes], has_density=False)
    assert found.value == pytest.approx(exact.evidence, rel=0.02)


def test_solve_takes_a_lines_own_gaps_and_budget(tmp_path, monkeypatch):
    short = dataclasses.replace(definition.NAMED["line-errand"], horizon=8, gaps="2,3", budget=0.5)
    monkeypatch.setitem(definition.NAMED, "line-errand", short)
    monkeypatch.setattr(first_order, "_FINE_WORK", 0)
    results = tomrl.solve(tmp_path, scenario="line-errand", tolerance=0.02)
    assert (results["law"]["gaps"], results["budget"]) == ([2, 3], 0.5)
    assert results["llr"] == pytest.approx(0.5, rel=0.03)
    assert 0.1 < results["return"] <= results["upper_bound"] < 0.5 * results["selfish_return"]
