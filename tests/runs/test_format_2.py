"""Stored runs of format 2, whose policy is `standardised`. Never regenerate it."""

import json
from pathlib import Path

import numpy as np
import pytest

import tomrl

STORED = Path(__file__).parent / "format_2"
RECORDS = json.loads((STORED / "records.json").read_text())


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


def test_a_run_that_stopped_early_still_acts():
    assert np.isfinite(first_actions(tomrl.load(STORED / "unfinished"), [0])).all()
