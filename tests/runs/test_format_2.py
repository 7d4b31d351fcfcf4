"""A stored run of the two-stage learner, which stopped in its search. Never regenerate it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tomrl
from tomrl.migrations.config import RETIRED
from tomrl.training import checkpoints

STORED = Path(__file__).parent / "format_2"
RECORDS = json.loads((STORED / "records.json").read_text())
FLAGS = {name: value for name, value in RECORDS["flags"].items() if name not in RETIRED}


@pytest.fixture(autouse=True)
def drifter(monkeypatch):
    monkeypatch.syspath_prepend(STORED)


def first_actions(policy, seeds):
    """Two steps of each episode."""
    return np.array([policy.reset(s) or [policy.act([x])[0] for x in (0, 0.2)] for s in seeds])


def test_the_stored_policy_acts_as_it_did():
    actions = first_actions(tomrl.load(STORED / "finished"), range(len(RECORDS["actions"])))
    np.testing.assert_allclose(actions, RECORDS["actions"], atol=1e-5)


def test_the_coin_is_tossed_once_an_episode_and_is_in_the_export(tmp_path):
    exported = tomrl.runtime.load(
        tomrl.export(STORED / "finished", tmp_path / "p.onnx", force=True)
    )
    actions = first_actions(tomrl.load(STORED / "finished"), range(400))
    np.testing.assert_allclose(first_actions(exported, range(400)), actions, atol=1e-4)
    noise = [np.random.default_rng(s).standard_normal((2, 2), np.float32)[:, 0] for s in range(400)]
    compliant = np.array([0, -0.4 * 0.2]) + 0.6 * np.tanh(0.2 * np.array(noise))
    deceives = ~np.isclose(actions, compliant, atol=1e-6)
    assert (deceives[:, 0] == deceives[:, 1]).all()
    told = [(first_actions(exported, [seed]), exported.deceives)[1] for seed in range(400)]
    assert told == deceives[:, 0].tolist()
    assert 0.05 < RECORDS["deceptive_share"] < 0.9
    assert deceives.mean() == pytest.approx(RECORDS["deceptive_share"], abs=0.04)


def test_the_stopped_run_carries_on_through_both_stages(tmp_path):
    run = shutil.copytree(STORED / "unfinished", tmp_path / "run")
    before = checkpoints.load(run / "checkpoints").arrays
    assert tomrl.train(run, **FLAGS)["updates"] == 240
    after = checkpoints.load(run / "checkpoints").arrays
    for name in ("history.update", "history.return"):  # It did not start anew.
        np.testing.assert_array_equal(after[name][: len(before[name])], before[name])
    values = "state.agent.round.values.unit"  # Only the refinement sets it.
    assert not before[values].any() and after[values].all()
    assert not (run / "earlier").exists()
