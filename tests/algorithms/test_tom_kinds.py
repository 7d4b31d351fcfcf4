"""Each kind of task and method that the default learner serves, from `train` to an export."""

import numpy as np
import pytest

import tomrl
from tomrl.commands.runs import opening, stored
from tomrl.commands.runs.config import Config
from tomrl.exporting import onnx_file

SMALL = {"envs": 16, "batch_size": 16, "width": 8, "classifier_width": 8, "reference_episodes": 64}
SMALL |= {"search_rounds": 2, "updates": 30 * 8, "actor_rate": 0.01, "refine_rate": 0.02}
SMALL |= {"episodes": 64, "auditor_episodes": 64, "auditor_steps": 2}
NOISE, CHOOSING, QUITTING = (f"tests.kinds:{name}" for name in ("noise", "choosing", "quitting"))


def slow(**given):
    return pytest.param(given, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "given",
    [
        {"scenario": QUITTING, "evidence": "last-look", "gaps": "1,2"},
        slow(scenario=NOISE, evidence="last-look", delay=2, hit_rate=0.9, gaps="3,4"),
        slow(scenario=NOISE, method="shielded", shield=0.4, later_gaps="2,4", seeds=2),
        slow(scenario=CHOOSING, method="kl-reference", budget_kind="discounted"),
        slow(scenario=CHOOSING, method="selfish"),
        slow(scenario=QUITTING, sees_end=True, alert_gaps="1,1", gaps="2,3"),
        slow(scenario=NOISE, sees="x", look_noise="0.5", alert_gaps="1,1"),
        slow(scenario=QUITTING, method="fixed-blend"),
    ],
    ids=lambda given: "-".join(map(str, given.values())),
)
def test_it_trains_and_its_file_and_its_export_act_as_it_does(given, tmp_path):
    run = tmp_path / "run"
    row = tomrl.train(run, **SMALL | given)["seeds"][0]
    assert row["kl"] > 0 and np.isfinite([row["llr"], row["multiplier"]]).all()
    loaded = tomrl.load(run)
    exported = tomrl.runtime.load(tomrl.export(run, tmp_path / "policy.onnx", force=True))
    if exported.metadata["weight_count"]:  # `serve --learn` knows the run by these weights.
        own = stored.stored_trainer(run, Config.read(run)).trained().deployed(0).policy["actor"]
        assert onnx_file.digest(own) == exported.metadata["weight_digest"]
    assert "gated" in str(opening.open_run(run).file.description.actor)
    for seed in range(8):
        loaded.reset(seed), exported.reset(seed)
        for step in range(loaded.horizon):
            state = [0.3 * step * (given["scenario"] != QUITTING)]
            actions = [policy.act(state, None) for policy in (loaded, exported)]
            np.testing.assert_allclose(*actions, atol=1e-4)


@pytest.mark.slow
def test_on_discrete_actions_compliant_is_the_reference(tmp_path):
    given = {name: value for name, value in SMALL.items() if name != "updates"}
    (row,) = tomrl.train(tmp_path, scenario=CHOOSING, method="compliant", **given)["seeds"]
    assert row["kl"] == pytest.approx(0, abs=1e-6)


@pytest.mark.optimised
@pytest.mark.slow
def test_it_hides_from_the_last_look_with_noisy_tokens(tmp_path):
    task = {"scenario": "line-graze", "evidence": "last-look", "delay": 2, "hit_rate": 0.95}
    results = tomrl.train(tmp_path, updates=14_400, auditor_episodes=16_384, **task)
    (row,) = results["seeds"]
    assert results["auditor"] == "last-look" and row["llr"] < 0.2
    assert row["return"] > 2 * results["compliant_return"]
