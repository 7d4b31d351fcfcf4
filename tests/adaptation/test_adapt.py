"""From a run and a log to another run."""

import json

import numpy as np
import pytest

import tomrl
from experiments import adaptation
from tomrl.adaptation import trials
from tomrl.commands.runs.config import Config
from tomrl.scenarios import registry

BOAT, PUCK = registry.find("marine"), registry.find("linear-puck")


def actions(run, seed=None):
    policy = tomrl.load(run, seed)
    policy.reset(0)
    return [policy.act([25, -11, 1, 0.6], False) for _ in range(3)]


def test_without_a_change_the_policy_stays_as_it_is(finished, flown, written, tmp_path):
    log, out = written(tmp_path / "log.csv", flown(BOAT.build(), 3), BOAT), tmp_path / "out"
    results = tomrl.adapt(finished, log, out, seed=1)
    assert results["adaptation"]["decision"] == "kept"
    np.testing.assert_array_equal(actions(out), actions(finished, 1))
    assert tomrl.adapt(finished, log, out, seed=1) == json.loads((out / "results.json").read_text())
    with pytest.raises(tomrl.InputError):
        tomrl.adapt(finished, log, out, seed=0)


def test_a_log_that_cannot_serve_writes_nothing(finished, flown, written, tmp_path):
    other = written(tmp_path / "puck.csv", flown(PUCK.build(), 20), PUCK)
    with pytest.raises(tomrl.InputError, match="A log of this run's robot has step, x, y"):
        tomrl.adapt(finished, other, tmp_path / "out")
    steps = flown(BOAT.build(), 3)
    steps = steps._replace(logged=steps.logged & (np.arange(300) < 5))
    with pytest.raises(tomrl.InputError, match=r"too few steps.*stays as it was"):
        tomrl.adapt(finished, written(tmp_path / "short.csv", steps, BOAT), tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.slow
@pytest.mark.report
def test_a_policy_that_nothing_cleared_is_not_taken_up(finished, flown, written, tmp_path):
    steps = flown(BOAT.build().in_flow(np.float32([0.2, 0])), 3, gaps=(5, 10))
    log, out = written(tmp_path / "log.csv", steps, BOAT), tmp_path / "out"
    results = tomrl.adapt(finished, log, out, updates=600)
    (row,), found = results["seeds"], results["adaptation"]
    assert (found["decision"], found["reason"]) == ("comply", "unjudged")
    assert row["deceptive_share"] == row["kl"] == 0
    assert np.dot(results["law"]["gaps"], results["law"]["probability"]) == pytest.approx(7.5, 0.03)
    assert found["parameters"][3]["value"] == pytest.approx(0.2, abs=0.02)
    assert "What the robot" in (out / "report.html").read_text()
    # It is an ordinary run.
    assert tomrl.evaluate(out, tmp_path / "fitted")["vehicle"]["fitted"]
    assert not tomrl.evaluate(out, tmp_path / "told", flow_x=0.1)["vehicle"]["fitted"]
    exported = tomrl.runtime.load(tomrl.export(out, tmp_path / "boat.onnx", force=True))
    exported.reset(0)
    np.testing.assert_allclose(exported.act([25, -11, 1, 0.6], False), actions(out)[0], atol=1e-4)


@pytest.fixture(scope="module")
def puck(tmp_path_factory):
    """A default run, the true world that it does not know, and its log of that."""
    folder = tmp_path_factory.mktemp("puck")
    tomrl.train(folder / "run", scenario="linear-puck")
    truth = Config.create({"scenario": "experiments.adaptation:pushed_puck"})
    adaptation.fly(folder / "run", truth, 20, trials.trial.key(0), folder / "log.csv")
    return folder / "run", folder / "log.csv", truth


@pytest.mark.slow
@pytest.mark.optimised
def test_an_unmodelled_force_costs_little_of_the_true_optimum(puck, tmp_path):
    run, log, truth = puck
    assert tomrl.adapt(run, log, tmp_path / "out")["adaptation"]["decision"] == "adapted"
    before, after = (adaptation.judged(each, truth, 0) for each in (run, tmp_path / "out"))
    assert before["verdict"] == "missed" != after["verdict"]
    assert adaptation.share_of(after, adaptation.optimum(truth, tmp_path / "solved")) > 0.85


@pytest.mark.slow
@pytest.mark.optimised
def test_a_policy_that_is_less_safe_than_the_reference_is_refused(puck, tmp_path, monkeypatch):
    tried, crashing = trials.tried, trials.Mishaps(0.5, 0.0, True)
    monkeypatch.setattr(trials, "tried", lambda *given: tried(*given)._replace(collisions=crashing))
    results = tomrl.adapt(*puck[:2], tmp_path)
    assert results["adaptation"]["reason"] == "unsafe"
    assert results["seeds"][0]["deceptive_share"] == 0
