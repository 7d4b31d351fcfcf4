"""Policies and episodes that were not trained here."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.cli.main import main

TASK = "tests.plugged:still"
AUDIT = {"scenario": TASK, "auditor_steps": 600, "auditor_episodes": 2048, "episodes": 2048}


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    out = tmp_path_factory.mktemp("policy")
    flags = AUDIT | {"policy": "tests.plugged:pushing", "out": out, "rollouts": out / "r.npz"}
    assert main(["evaluate", *(f"--{name}={value}" for name, value in flags.items())]) == 0
    return json.loads((out / "results.json").read_text()), dict(np.load(out / "r.npz"))


def test_a_policy_is_found_to_show_what_it_does(judged):
    results, episodes = judged
    (row,) = results["seeds"]
    assert [row["llr"], row["kl"]] == pytest.approx([0.5, 0.5], abs=0.03)
    assert row["return"] == pytest.approx(episodes["action"].sum(axis=1).mean(), rel=1e-4)
    assert row["llr_low"] < 0.5 < row["llr_high"] and row["public_llr"] == row["llr"]
    assert results["verdict"] == "missed" and not results["budget_met"]
    assert "predicted_llr" not in row


@pytest.mark.report
def test_its_episodes_are_judged_alike_whatever_their_columns_order(judged, tmp_path):
    arrays = {name: judged[1][name] for name in ("action", "observed", "reward")}
    arrays |= {"State": judged[1]["state"][..., ::-1].astype(float), "state_names": ["Y", "x"]}
    np.savez(tmp_path / "e.npz", **arrays)
    (row,) = tomrl.evaluate(out=tmp_path, episodes_from=tmp_path / "e.npz", **AUDIT)["seeds"]
    assert row["llr"] == pytest.approx(0.5, abs=0.05)  # From half as many episodes.
    assert row["return"] == pytest.approx(judged[0]["seeds"][0]["return"], abs=0.3)
    assert "success_rate" not in row


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"observed": None}, "lacks observed"),
        (lambda a: {"action": a["action"][:, 1:]}, r"action has shape \(2048, 11, 1\)"),
        (
            lambda a: {"state": np.where(np.arange(2), np.nan, a["state"])},
            r"state\[0, 0, 1\] is nan",
        ),
        (lambda a: {"observed": 2 * a["observed"]}, "observed.* must be 1 or 0"),
        (lambda a: {"observed": 0 * a["observed"]}, "too few looks"),
        (lambda a: {"reward": a["reward"].astype(str)}, "reward holds"),
        (lambda a: {"state_names": ["x", "z"]}, "state_names is"),
        (lambda a: {name: a[name][:3] for name in ("state", "action", "observed")}, "at least 16"),
    ],
)
def test_a_bad_archive_is_refused_by_name(judged, tmp_path, change, message):
    arrays = judged[1] | change(judged[1])
    np.savez(tmp_path / "e.npz", **{name: x for name, x in arrays.items() if x is not None})
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.evaluate(out=tmp_path / "out", scenario=TASK, episodes_from=tmp_path / "e.npz")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("scenario", "act", "message"),
    [
        (TASK, lambda m, seen, key: (m, jnp.zeros(2)), r"shape \(2,\); it must be of shape \(1,\)"),
        (TASK, lambda m, seen, key: jnp.zeros(1), "memory and an action"),
        (TASK, lambda m, seen, key: (1.0, 0.0), "init gives the first"),
        (TASK, lambda m, seen, key: (m, 1.0 if seen.token else 0.0), "test_outsiders.py, line"),
        (TASK, lambda m, seen, key: (m, jnp.log(2.5 - seen.step)), "push is NaN .* at step 3"),
        ("corridor", lambda m, seen, key: (m, seen.step), "not one of 0 to 2 at step 3"),
    ],
)
def test_a_bad_policy_is_refused_by_name(tmp_path, scenario, act, message):
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.evaluate(out=tmp_path / "out", scenario=scenario, policy=tomrl.Policy(act))
    assert not (tmp_path / "out").exists()
