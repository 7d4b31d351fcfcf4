import json
import time

import jax
import numpy as np
import pytest

import tomrl
from tomrl.bridge.learner_link import LearnerLink
from tomrl.commands.learn import Learner
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.flight import Flight, fit_flow
from tomrl.exporting import onnx_file
from tomrl.scenarios import registry


@pytest.fixture(scope="module")
def exported(finished, tmp_path_factory):
    return tomrl.export(
        finished, tmp_path_factory.mktemp("export") / "boat.onnx", seed=1, force=True
    )


@pytest.mark.parametrize(
    ("name", "flow", "error"), [("marine", [0.2, -0.1], 0.02), ("aerial-half", [0.5, -0.8], 0.15)]
)
def test_a_flow_is_found_from_a_flight(name, flow, error):
    nominal = registry.find(name).build()
    real = nominal.in_flow(np.float32(flow))

    def step(state, key):
        public = real.public(state)
        reference = nominal.reference(public)
        action = reference.sample(jax.random.fold_in(key, 1))
        return real.step(state, action, key)[0], (public, action)

    keys = jax.random.split(jax.random.key(0), nominal.horizon)
    states, actions = jax.jit(lambda: jax.lax.scan(step, real.reset(keys[0]), keys)[1])()
    flight = Flight(states.at[250:].set(0), actions, np.zeros(len(keys)), 250)
    np.testing.assert_allclose(fit_flow(nominal, flight), flow, atol=error)


def test_the_export_acts_as_the_run_does(finished, exported):
    policies = tomrl.load(finished, 1), tomrl.runtime.load(exported)
    for policy in policies:
        policy.reset(0)
    for state, *_ in policies[1].metadata["records"]:
        np.testing.assert_allclose(*(policy.act(state, None) for policy in policies), atol=1e-4)


@pytest.mark.slow
def test_the_learner_hands_over_weights_and_stores_a_run(exported, emulated, tmp_path, monkeypatch):
    hand_over, robot = LearnerLink.hand_over, emulated("marine", flow_x=0.2)

    def holding(link):
        """The emulated boat waits for the learner, where a real one is slow enough."""
        if robot.steps > 59.5 and not link.handovers:
            while not (tmp_path / "weights.npy").exists() and link.process.poll() is None:
                time.sleep(0.1)
        hand_over(link)

    monkeypatch.setattr(LearnerLink, "hand_over", holding)
    monkeypatch.delattr("os.setpriority")  # Other tests would starve the learner.
    given = {"learn": True, "learn_updates": 400, "steps": 80, "tokens": "none", "fence_margin": 0}
    flight = tomrl.serve(exported, robot.url, tmp_path, **given)
    assert flight["handovers"] >= 1, (tmp_path / "learner.log").read_text()
    state, frozen, flown = [25, -11, 1, 0.6], *(tomrl.runtime.load(exported) for _ in range(2))
    flown.set_weights(np.load(tmp_path / "weights.npy"))
    stored = tomrl.load(tmp_path / "learned")
    for policy in (frozen, flown, stored):
        policy.reset(0)
    action = flown.act(state)
    np.testing.assert_allclose(action, stored.act(state), atol=1e-4)
    assert not np.allclose(action, frozen.act(state), atol=1e-3)
    config = json.loads((tmp_path / "learned" / "config.json").read_text())["settings"]
    assert [config["flow_x"], config["flow_y"]] == pytest.approx([0.2, 0], abs=0.04)


def test_control_carries_on_when_the_learner_dies(
    exported, emulated, tmp_path, monkeypatch, caplog
):
    hand_over = LearnerLink.hand_over

    def killing(link):
        link.process.kill()
        link.process.wait()
        (tmp_path / "weights.npy").write_text("half a file")
        hand_over(link)

    monkeypatch.setattr(LearnerLink, "hand_over", killing)
    flight = tomrl.serve(
        exported, emulated("marine").url, tmp_path, learn=True, steps=9, tokens="none"
    )
    assert (flight["steps"], flight["handovers"]) == (9, 0)
    assert "The learner died" in caplog.text and "weights were refused" in caplog.text


@pytest.mark.slow
def test_learning_keeps_the_budget_checks_cut(run, tmp_path):
    trainer = stored.stored_trainer(run, Config.read(run))
    trainer.keep(0, trainer.of_seed(0), 0.25)
    (run / "checkpoints").rename(tmp_path / "uncut")
    trainer.save(run)
    weights = onnx_file.flat_weights(trainer.trained().deployed(0).policy["actor"])
    learner = Learner(run, tmp_path, 0, onnx_file.digest(weights), 300)
    states = np.tile(np.float32([25, -11, 1, 0.6]), (300, 1))
    learner.learn(Flight(states, np.zeros((300, 2), np.float32), np.zeros(300), np.int32(2)))
    learner.store()
    assert 0 < stored.trained_run(tmp_path / "learned").figures["deceptive_share"][0] <= 0.25
