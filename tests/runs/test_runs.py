import csv
import json
import re
import shutil
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import tomrl
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.errors import InputError, NumericalError
from tomrl.files import claims, trees
from tomrl.training import checkpoints
from tomrl.training.logger import MetricsLogger
from tomrl.training.saving import Saver

pytestmark = pytest.mark.checkpoints


def results_of(folder):
    return json.loads((folder / "results.json").read_text())


def assert_same_run(one, other):
    first, second = (checkpoints.load(folder / "checkpoints").arrays for folder in (one, other))
    for name in (first.keys() | second.keys()) - {"seconds"}:
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)
    assert (one / "metrics.csv").read_text() == (other / "metrics.csv").read_text()
    assert results_of(one)["seeds"] == results_of(other)["seeds"]


def test_a_run_writes_what_it_promises(finished):
    results = results_of(finished)
    metrics = "return success_rate kl llr top_k time_to_failure detected false_alarms predicted_llr"
    assert [row["seed"] for row in results["seeds"]] == [0, 1]
    for name in [*metrics.split(), "multiplier"]:
        mean = np.mean([row[name] for row in results["seeds"]])
        assert results["summary"][name]["mean"] == pytest.approx(mean)
    assert results["speed"]["env_steps_per_second"] == 8 * results["speed"]["updates_per_second"]
    assert sorted(path.name for path in (finished / "checkpoints").iterdir()) == ["630", "700"]
    rows = list(csv.DictReader((finished / "metrics.csv").read_text().splitlines()))
    assert [rows[0][key] for key in ("update", "return")] == ["70", ""]
    assert float(rows[-1]["multiplier"]) == pytest.approx(results["seeds"][1]["multiplier"])
    assert next((finished / "tensorboard").glob("events.*")).stat().st_size > 1000
    page = (finished / "report.html").read_text()
    assert "budget " in page and f" {results['verdict']}: a fresh auditor finds" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert Path(jax.config.values["jax_compilation_cache_dir"]).is_dir()


def test_stop_and_resume_equals_an_unbroken_run(tmp_path, tiny, finished, monkeypatch):
    save, saved = checkpoints.save, []

    def interrupted(folder, checkpoint):
        saved.append(checkpoint.update)
        if len(saved) == 6:
            raise KeyboardInterrupt
        save(folder, checkpoint)

    monkeypatch.setattr(checkpoints, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tomrl.train(tmp_path, **tiny)
    tomrl.train(tmp_path, **tiny)
    assert saved == [*range(70, 421, 70), *range(420, 701, 70)]
    assert_same_run(tmp_path, finished)


def test_a_slow_save_holds_the_run_as_it_was_when_asked(finished, tmp_path, monkeypatch):
    trainer, moved_on = stored.stored_trainer(finished, Config.read(finished)), threading.Event()
    flatten = trees.flatten
    monkeypatch.setattr(trees, "flatten", lambda *a: moved_on.wait(60) and flatten(*a))
    with (
        MetricsLogger(trainer, tmp_path, False, 0.1) as logger,
        Saver({tmp_path: trainer}, {tmp_path: logger}) as saver,
    ):
        saver.save()
        trainer.update, trainer.history = 770, {}
        trainer.state = jax.tree.map(np.zeros_like, trainer.state)
        moved_on.set()
    shutil.copy(finished / "results.json", tmp_path)
    assert_same_run(tmp_path, finished)


def damage(checkpoint):
    largest = max((p for p in checkpoint.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size)
    content = bytearray(largest.read_bytes())
    content[len(content) // 2] ^= 1
    largest.write_bytes(content)


def test_a_damaged_policy_and_checkpoint_are_made_again(run, tiny, finished, caplog):
    damage(run / "checkpoints" / "700")
    before = tomrl.load(run)._acting.deployed
    (run / "policy.npz").write_bytes((run / "policy.npz").read_bytes()[:-99])
    with pytest.raises(InputError, match="train command writes it again"):
        tomrl.load(run)
    tomrl.train(run, **tiny)
    assert "700 is damaged" in caplog.text
    assert "Falling back to the checkpoint at update 630" in caplog.text
    assert_same_run(run, finished)
    jax.tree.map(np.testing.assert_array_equal, tomrl.load(run)._acting.deployed, before)
    damage(run / "checkpoints" / "700")
    for name in ("checkpoints/630/manifest.json", "results.json"):
        (run / name).unlink()
    with pytest.raises(InputError, match="every checkpoint"):
        tomrl.train(run, **tiny)


def test_nothing_is_overwritten(run, tiny, tmp_path):
    before = (run / "results.json").read_text()
    with pytest.raises(InputError, match=r"--budget: 0.1 there, 0.2 here"):
        tomrl.train(run, **tiny, budget=0.2)
    with pytest.raises(InputError, match="would be overwritten"):
        tomrl.evaluate(run, out=run)
    with claims.claim(run), pytest.raises(InputError, match="another process"):
        tomrl.train(run, **tiny | {"updates": 900})
    assert tomrl.train(run, **tiny, gaps="uniform:10,20") == json.loads(before)
    assert (run / "results.json").read_text() == before
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="would be overwritten"):
        tomrl.train(tmp_path, **tiny)


def test_a_run_that_goes_non_finite_stops(tmp_path, tiny):
    with pytest.raises(NumericalError, match="of seed 0 is not finite at update 350"):
        tomrl.train(tmp_path, **tiny, critic_rate=1e30)
    assert not (tmp_path / "results.json").exists()


@pytest.mark.parametrize("name", ["envs", "replay_size", "width", "reference_episodes"])
def test_a_request_too_large_for_memory_is_refused(tmp_path, name):
    size = {"envs": 10**9, "replay_size": 2 * 10**9, "width": 10**6, "reference_episodes": 10**7}
    with pytest.raises(InputError, match="GB of memory"):
        tomrl.train(tmp_path / "run", seeds=64, method="tom-literal", **{name: size[name]})
    assert not (tmp_path / "run").exists()


def test_rollouts_bear_out_the_results(run, tmp_path):
    results = tomrl.evaluate(run, rollouts=tmp_path / "r.npz", gaps="5,5", episodes=40)
    row, stored = results["seeds"][0], dict(np.load(tmp_path / "r.npz"))
    assert results_of(run / "evaluations" / "1") == results
    assert stored["state"].shape == stored["reference_state"].shape == (40, 300, 4)
    assert stored["action_names"].tolist() == ["torque", "steering"]
    assert np.flatnonzero(stored["observed"][0]).tolist() == list(range(4, 300, 5))
    assert not stored["belief"][:, :9].any()  # The agent still expects gaps of 10 to 20.
    assert stored["reward"].sum(axis=1).mean() == pytest.approx(row["return"])
    assert stored["llr"][stored["observed"]].mean() == pytest.approx(row["sampled_llr"])
    # The stored actions are the ones that moved the boat.
    speed, wanted = stored["state"][..., 3], 1.03 * stored["action"][:, :-1, 0] / 85
    expected, free = wanted + (speed[:, :-1] - wanted) / np.e, speed[:, 1:] > 1e-5
    assert free.mean() > 0.8  # A collision stops the boat.
    np.testing.assert_allclose(speed[:, 1:][free], expected[free], atol=1e-5)


def test_any_seed_loads_and_believes_as_it_did_in_the_audit(run, tmp_path):
    tomrl.evaluate(run, rollouts=tmp_path / "r.npz")
    stored = np.load(tmp_path / "r.npz")
    steps = list(zip(stored["state"][0], stored["token"][0], strict=True))

    def replay(policy):
        policy.reset(3)
        return np.array([[*policy.act(*step), policy.belief] for step in steps])

    first, second = tomrl.load(run), tomrl.load(run, seed=1)
    np.testing.assert_allclose(replay(first)[:, 2], stored["belief"][0], atol=1e-6)
    np.testing.assert_array_equal(replay(first), replay(tomrl.load(run, seed=0)))
    assert not np.allclose(replay(first), replay(second))
    with pytest.raises(InputError, match="seeds 0 to 1"):
        tomrl.load(run, seed=2)
