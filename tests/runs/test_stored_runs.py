"""Runs that a release wrote must open in every later one. Never regenerate `format_1`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tomrl

STORED = Path(__file__).parent / "format_1"
RECORDS = json.loads((STORED / "actions.json").read_text())


@pytest.mark.parametrize("name", RECORDS)
def test_a_stored_policy_acts_as_it_did(name):
    policy, record = tomrl.load(STORED / name), RECORDS[name]
    policy.reset(0)
    steps = [[*policy.act(record["state"], token), policy.belief] for token in record["tokens"]]
    np.testing.assert_allclose(steps, record["steps"], rtol=1e-4, atol=1e-5)


def test_a_stored_run_resumes(tmp_path):
    run = shutil.copytree(STORED / "finite", tmp_path / "run")
    config = json.loads((run / "config.json").read_text())
    results = tomrl.train(run, **{name: config["settings"][name] for name in config["given"]})
    assert results["updates"] == 300
    assert (run / "metrics.csv").read_text().splitlines()[1].startswith("30,0,")


@pytest.mark.parametrize("state", [[4], [0.5], [np.nan], [0, 0]])
def test_a_policy_refuses_a_state_that_cannot_be(state):
    with pytest.raises(tomrl.InputError, match="the state must be"):
        tomrl.load(STORED / "finite").act(state)
