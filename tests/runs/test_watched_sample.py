"""Stored runs whose supervisor has a view and reacts. The samples are never regenerated."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import tomrl
from tomrl.commands.runs import standing
from tomrl.commands.runs.config import Config

SAMPLES = Path(__file__).parent / "format_3"


@pytest.fixture(autouse=True)
def sensors(monkeypatch):
    monkeypatch.syspath_prepend(SAMPLES)
    yield
    sys.modules.pop("sensors", None)


def replayed(policy, name):
    record = json.loads((SAMPLES / name / "record.json").read_text())
    policy.reset(3)
    steps = zip(record["states"], record["tokens"], strict=True)
    return [[*policy.act(*step), policy.belief] for step in steps], record["outputs"]


def test_it_acts_as_it_did_when_it_was_stored():
    np.testing.assert_allclose(*replayed(tomrl.load(SAMPLES / "tower"), "tower"), atol=1e-3)


@pytest.mark.slow
def test_its_export_does_too(tmp_path):
    policy = tomrl.runtime.load(tomrl.export(SAMPLES / "tower", tmp_path / "a.onnx", force=True))
    assert policy.metadata["supervisor"]["sees"] == "sensors:tower"
    np.testing.assert_allclose(*replayed(policy, "tower"), atol=1e-3)


def test_a_table_with_modes_keeps_its_exact_figures(tmp_path):
    stored = json.loads((SAMPLES / "alert" / "results.json").read_text())["seeds"][0]
    (row,) = tomrl.evaluate(SAMPLES / "alert", tmp_path)["seeds"]
    assert (row["return"], row["llr"]) == pytest.approx((stored["return"], stored["llr"]), rel=1e-4)


def test_a_changed_sensor_is_refused(tmp_path, monkeypatch):
    (tmp_path / "sensors.py").write_text((SAMPLES / "sensors.py").read_text().replace("40.0", "41"))
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(tomrl.InputError, match="sensors:tower has changed"):
        tomrl.load(SAMPLES / "tower")
    with pytest.raises(tomrl.InputError, match="sensors:tower has changed"):
        tomrl.train(shutil.copytree(SAMPLES / "tower", tmp_path / "run"), sees="sensors:tower")


def test_a_verdict_under_another_supervisor_does_not_stand_for_the_run(tmp_path):
    run = shutil.copytree(SAMPLES / "alert", tmp_path / "run")
    config, results = Config.read(run), json.loads((run / "results.json").read_text())
    asked = run, config, config.settings.seed, config.settings.updates
    assert standing.verdict(*asked) == results["verdict"]
    (run / "results.json").write_text(json.dumps(results | {"supervisor": {"sees": "state"}}))
    assert standing.verdict(*asked) == "unaudited"
