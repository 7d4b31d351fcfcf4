"""What release 408e626 stored, and those policies as policy files. Never regenerate either."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import tomrl
from tomrl.commands.runs import config, opening, stored
from tomrl.migrations.config import RETIRED
from tomrl.policies.file import PolicyFile

RELEASE, FILES = (Path(__file__).parent / name for name in ("release_408e626", "policy_1"))
RECORDS = {p.parent.name: json.loads(p.read_text()) for p in sorted(RELEASE.glob("*/record.json"))}
CARRIED_ON = "cloning", "gail", "own_method", "path", "shielded", "table", "table_last_look"


def flags(name):
    return {flag: value for flag, value in RECORDS[name]["flags"].items() if flag not in RETIRED}


def mostly_slow(*quick, among=RECORDS):
    return [pytest.param(n, marks=[] if n in quick else pytest.mark.slow) for n in among]


@pytest.fixture(autouse=True)
def rower(monkeypatch):
    monkeypatch.syspath_prepend(RELEASE)


def steps_of(record):
    return list(zip(record["states"], record["tokens"], strict=True))


def assert_acts_as_recorded(policy, record, tolerance=1e-5):
    for seed, expected in enumerate(record["actions"]):
        policy.reset(seed)
        steps = [(policy.act(*step), policy.belief) for step in steps_of(record)]
        actions, beliefs = zip(*steps, strict=True)
        np.testing.assert_allclose(actions, expected, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(beliefs, record["belief"], atol=tolerance)


@jax.jit
def own_account(acting, states, tokens):
    """Δ and log r along an episode of mean draws."""
    actor, params = acting.actor, acting.deployed.policy
    noise = np.zeros(len(acting.env.scenario.action_names) + 1, np.float32)

    def step(memory, now):
        seen = acting.observe(memory, *now)[1]
        shown = actor.policy(params, seen).divergence(seen.reference), actor.log_ratio(params, seen)
        return acting.act(memory, *now, noise)[0], shown

    return jax.lax.scan(step, acting.start(), (states, tokens))[1]


@pytest.mark.parametrize("name", RECORDS)
def test_a_stored_run_acts_as_recorded_with_the_same_density_and_ratio(name):
    record = RECORDS[name]
    policy = tomrl.load(RELEASE / name, record["seed"])
    assert_acts_as_recorded(policy, record)
    found = own_account(policy._acting, *(np.float32(record[n]) for n in ("states", "tokens")))
    expected = record["divergence"], record["log_ratio"]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
    if (FILES / name).exists():
        assert_acts_as_recorded(tomrl.load(FILES / name, record["seed"]), record)


@pytest.mark.parametrize("name", mostly_slow("table", "gail", among=CARRIED_ON))
def test_a_learner_hands_over_the_policy_that_the_migration_finds(name, tmp_path):
    stored.stored_trainer(RELEASE / name, config.Config.read(RELEASE / name)).save_policy(tmp_path)
    own, migrated = PolicyFile.read(tmp_path / "policy.npz"), opening.open_run(RELEASE / name).file
    arrays = {name: x for name, x in own.arrays.items() if not name.startswith("probes.")}
    jax.tree.map(np.testing.assert_array_equal, arrays, migrated.arrays)
    if name != "own_method":
        assert jax.tree.all(
            jax.tree.map(lambda a, b: a == pytest.approx(b), own.description, migrated.description)
        )


@pytest.mark.parametrize("name", mostly_slow("table"))
def test_a_stored_run_evaluates_and_exports(name, tmp_path):
    results = tomrl.evaluate(RELEASE / name, tmp_path / "out", evaluation_seed=0)
    if name != "unfinished":
        old = json.loads((RELEASE / name / "results.json").read_text())["seeds"][0]
        assert results["seeds"][0].get("multiplier") == old.get("multiplier")
        assert results["seeds"][0]["return"] == pytest.approx(old["return"], rel=1e-4)
    if not name.startswith("table"):
        path = tomrl.export(RELEASE / name, tmp_path / "policy.onnx", force=True)
        assert_acts_as_recorded(tomrl.runtime.load(path), RECORDS[name], 1e-4)


def test_a_users_method_whose_code_has_changed_is_refused(monkeypatch):
    run = FILES / "own_method_with_probes"
    assert_acts_as_recorded(tomrl.load(run), RECORDS["own_method"])
    monkeypatch.setattr("rower.Leaning.policy", lambda self, params, seen: seen.reference)
    with pytest.raises(tomrl.InputError, match="rower:leaning acts otherwise"):
        tomrl.load(run)


def test_a_finished_run_is_read_without_a_trainer(monkeypatch):
    monkeypatch.delattr(stored, "make_trainer")
    results = tomrl.train(RELEASE / "gibbs", **flags("gibbs"))
    assert results == json.loads((RELEASE / "gibbs" / "results.json").read_text())


def test_an_old_run_is_lengthened_with_its_own_settings_though_defaults_move(tmp_path, monkeypatch):
    run, create = shutil.copytree(RELEASE / "table", tmp_path / "run"), config.Config.create

    def with_other_defaults(given):
        moved = create({"budget": 5.0, **given})
        return dataclasses.replace(moved, given=tuple(sorted(given)))

    monkeypatch.setattr(config.Config, "create", with_other_defaults)
    results = tomrl.train(run, **flags("table") | {"updates": 260})
    before = json.loads((RELEASE / "table" / "results.json").read_text())
    assert (results["updates"], results["budget"]) == (260, before["budget"])
    assert (run / "metrics.csv").read_text().startswith((RELEASE / "table/metrics.csv").read_text())
    assert_acts_as_recorded(tomrl.load(run / "earlier" / "200", 1), RECORDS["table"])


def test_a_run_whose_learner_is_gone_is_kept_whole_and_trained_anew(tmp_path, caplog):
    old = RELEASE / "unfinished"
    run, kept = shutil.copytree(old, tmp_path / "run"), tmp_path / "run" / "earlier" / "160"
    assert tomrl.train(run, **flags("unfinished"))["updates"] == 160
    assert f"kept whole in {kept}" in caplog.text
    for path in old.rglob("*"):
        if path.is_file() and path.name != "record.json":
            assert (kept / path.relative_to(old)).read_bytes() == path.read_bytes()
    assert_acts_as_recorded(tomrl.load(kept), RECORDS["unfinished"])
    assert type(tomrl.load(run)._acting.actor).__name__ == "Whitened"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "upgrade tomrl"),
        ({"description": "[]"}, "no description"),
        ({"learned.belief.counts": np.zeros(1)}, "does not belong to this run"),
    ],
)
def test_a_policy_file_that_cannot_be_read_is_refused(tmp_path, change, message):
    run = shutil.copytree(FILES / "table", tmp_path / "run")
    np.savez(run / "policy.npz", **dict(np.load(run / "policy.npz")) | change)
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.load(run)


@pytest.mark.parametrize("name", ["gaussian_last_look", "table"])
def test_each_agent_of_a_batch_acts_as_it_would_alone(name):
    """They have their own states and tokens, and the last hears none, which cannot be."""
    record, lone = RECORDS[name], tomrl.load(FILES / name)
    states = np.stack([np.roll(record["states"], shift, axis=0) for shift in range(3)], axis=1)
    tokens = np.stack([record["tokens"], np.roll(record["tokens"], -1), [False] * 8], axis=1)
    batch, seeds = tomrl.load(FILES / name, batch=3), [4, 0, 2]
    batch.reset(seeds)
    found = [(batch.act(*step), batch.belief) for step in zip(states, tokens, strict=True)]
    assert batch.listening.tolist() == [True, True, False]
    for agent, seed in enumerate(seeds):
        lone.reset(seed)
        for step, (actions, beliefs) in enumerate(found):
            action = lone.act(states[step, agent], tokens[step, agent])
            np.testing.assert_allclose(
                [*actions[agent], beliefs[agent]], [*action, lone.belief], atol=1e-5
            )


def test_a_batch_resets_some_agents_and_refuses_other_shapes():
    batch = tomrl.load(FILES / "gaussian_last_look", batch=3)
    assert len(np.unique(batch.act(np.zeros((3, 1))))) == 3
    first = batch.belief
    for wrong in ((np.zeros(3),), (np.zeros((3, 1)), [True, False])):
        with pytest.raises(tomrl.InputError, match="3"):
            batch.act(*wrong)
    batch.reset(where=[True, False, False])
    batch.act(np.zeros((3, 1)))
    assert (batch.belief == first).tolist() == [True, False, False]


def test_init_and_step_work_in_a_users_own_scan():
    policy, record = tomrl.load(FILES / "coin_and_rule"), RECORDS["coin_and_rule"]
    states, tokens = (np.array([*record[n], record[n][0]]) for n in ("states", "tokens"))

    def episode(key):
        def step(state, now):
            state, action = policy.step(state, *now)
            return state, (action[0], state.belief)

        return jax.lax.scan(step, policy.init(key), (states, tokens))[1]

    actions, beliefs = jax.jit(jax.vmap(episode))(jax.random.split(jax.random.key(0), 4000))
    np.testing.assert_allclose(beliefs[0, :-1], record["belief"], atol=1e-6)
    assert np.isnan(actions[:, -1]).all()  # It lies past the horizon.
    batch = tomrl.load(FILES / "coin_and_rule", batch=4000)
    batch.reset(0)
    for step, (state, token) in enumerate(steps_of(record)):
        drawn = batch.act(np.tile(state, (4000, 1)), token)
        found = actions[:, step].mean(), actions[:, step].std()
        assert found == pytest.approx((drawn.mean(), drawn.std()), abs=0.015)
