import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import tomrl
from tomrl.commands.runs import standing
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.opening import PRETRAINED
from tomrl.evidence.distributions import Categorical, Clipped
from tomrl.exporting import onnx_file
from tomrl.runtime import seal
from tomrl.runtime.exported import ExportedPolicy
from tomrl.scenarios import registry

STORED = Path(__file__).parents[1] / "runs" / "format_1"
SAMPLES = Path(__file__).parent / "format_2"  # Never regenerate them.


@pytest.mark.parametrize("run", ["lake", "room"])
def test_an_export_matches_the_trained_policy_over_whole_episodes(run, tmp_path):
    """The lake's belief is an LSTM, and the room's a learned hazard."""
    trained = tomrl.load(STORED / run)
    exported = tomrl.runtime.load(tomrl.export(STORED / run, tmp_path / "policy.onnx", force=True))
    assert exported.metadata["verdict"] in ("unfinished", "unaudited")
    random, records = np.random.default_rng(0), exported.metadata["records"]
    for heard in (True, False):
        for policy in (trained, exported):
            policy.reset(5)
        for step in range(trained.horizon):
            state = records[step % len(records)][0]
            token = random.random() < 0.3 if heard else None
            ours, theirs = (
                [*p.act(state, token), p.belief, p.reached] for p in (trained, exported)
            )
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4)
    with pytest.raises(tomrl.InputError, match="would be overwritten"):
        tomrl.export(STORED / run, tmp_path / "policy.onnx")


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    content, path = (STORED / "marine.onnx").read_bytes(), tmp_path / "policy.onnx"
    places = np.random.default_rng(0).integers(len(content), size=20)
    flipped = (content[:i] + bytes([content[i] ^ 1]) + content[i + 1 :] for i in places)
    for damaged in (b"", content[:-1], content[:9000], content + b"\n", *flipped):
        path.write_bytes(damaged)
        with pytest.raises(tomrl.InputError, match="truncated, altered"):
            tomrl.runtime.load(path)
    path.write_bytes(seal.seal(content[:-76].replace(b"format\x12\x011", b"format\x12\x013")))
    with pytest.raises(tomrl.InputError, match="format 3, newer"):
        tomrl.runtime.load(path)


def test_the_self_check_notices_other_arithmetic(tmp_path):
    content = (STORED / "marine.onnx").read_bytes()[:-76]
    changed = content.replace(np.float32(42.5).tobytes(), np.float32(42.6).tobytes())
    changed = changed.replace(np.float32(85).tobytes(), np.float32(85.2).tobytes())
    (tmp_path / "policy.onnx").write_bytes(seal.seal(changed))
    with pytest.raises(tomrl.InputError, match="self-check"):
        tomrl.runtime.load(tmp_path / "policy.onnx")


def test_the_tolerance_goes_by_the_noise_of_each_action():
    """A torque of up to 6 with noise of 0.4, and a dose of up to 0.001 with noise of 0.00001."""
    span = np.array([6, 1e-3])
    reference = Clipped(np.zeros(2), np.array([0.4, 1e-5]) / span, np.zeros(2), span)
    np.testing.assert_allclose(onnx_file._tolerance(reference, span / 2), [8e-3, 2e-7], rtol=0.01)
    assert onnx_file._tolerance(Categorical(np.zeros(5000)), np.array([4999])) < 1


@pytest.mark.parametrize(("shift", "passes"), [(0.002, True), (0.003, False)])
def test_the_self_check_holds_each_action_to_its_tolerance(shift, passes):
    """The drifter's noise is 0.12, of which 2% is 0.0024."""
    policy = ExportedPolicy((SAMPLES / "drifter.onnx").read_bytes())
    policy.metadata["records"][3][3][0] += shift
    assert (policy.replay_error() <= 1) == passes


def test_an_episode_without_a_seed_has_draws_of_its_own():
    first, second = (tomrl.runtime.load(SAMPLES / "drifter.onnx") for _ in range(2))
    assert first.act([0]) != second.act([0])
    coins = [(first.reset(), action := first.act([0]), first.deceives)[2] for _ in range(400)]
    assert set(coins) == {True, False}
    second.reset(first.seed)
    assert second.act([0]) == action and second.deceives == coins[-1]


def test_a_stored_export_acts_as_it_did():
    policy = tomrl.runtime.load(SAMPLES / "drifter.onnx")
    record = json.loads((SAMPLES / "drifter.json").read_text())
    policy.reset(record["seed"])
    steps = [[*policy.act([0.1], token), policy.belief] for token in record["tokens"]]
    np.testing.assert_allclose(steps, record["steps"], atol=1e-5)


@pytest.fixture(scope="module")
def boat(tmp_path_factory):
    return tomrl.export("pretrained:marine", tmp_path_factory.mktemp("boat") / "boat.onnx")


def test_the_file_keeps_the_verdict_the_budget_and_the_gaps(boat):
    facts = tomrl.runtime.load(boat).metadata
    assert (facts["verdict"], facts["budget"], facts["budget_kind"]) == ("met", 0.1, "per_look")
    assert facts["law"]["gaps"] == list(range(10, 21))


def beliefs(policy, tokens):
    policy.reset(0)
    state = policy.metadata["records"][0][0]
    return np.array([(policy.act(state, token), policy.belief)[1] for token in tokens])


@pytest.mark.parametrize("stored", [False, True])
def test_when_no_token_comes_the_belief_needs_none(stored, boat, caplog):
    """With gaps of 10 to 20, the first token comes by step 20, and each other within 20 more."""
    policy = tomrl.runtime.load(STORED / "marine.onnx" if stored else boat)
    predicted = beliefs(policy, [None] * 300)
    assert beliefs(policy, [step in (20, 40, 60) for step in range(80)])[[19, 39, 59]].min() > 0.999
    assert not caplog.text
    for tokens, overdue in ([False] * 300, 20), ([step == 12 for step in range(300)], 32):
        believed = beliefs(policy, tokens)
        assert believed[overdue - 1] > 0.999 and not policy.listening
        np.testing.assert_array_equal(believed[overdue:], predicted[overdue:])
    assert predicted[-1] == pytest.approx(1 / 15, abs=1e-3) and "no token has come" in caplog.text


@pytest.mark.parametrize("back", [21, 23, 47])
def test_a_token_after_a_broken_channel_restarts_the_count(back, boat):
    believed = beliefs(tomrl.runtime.load(boat), [step == back for step in range(back + 20)])
    np.testing.assert_allclose(
        believed[back:], [0] * 9 + [1 / n for n in range(11, 0, -1)], atol=1e-5
    )


def test_only_a_finished_policy_that_met_its_budget_is_exported(tmp_path):
    run = shutil.copytree(PRETRAINED / "marine", tmp_path / "run")
    config, own = Config.read(run), json.loads((run / "results.json").read_text())
    seed, updates = config.settings.seed, config.settings.updates

    def audit(place, verdict, **other):
        (run / place).mkdir(parents=True, exist_ok=True)
        rows = [{"seed": seed + 1, "verdict": "missed"}, {"seed": seed, "verdict": verdict}]
        (run / place / "results.json").write_text(json.dumps(own | {"seeds": rows} | other))
        return standing.verdict(run, config, seed, updates)

    assert standing.verdict(run, config, seed, updates - 1) == "unfinished"
    assert audit("", "met", updates=updates // 2) == "unaudited"
    assert audit("", "unsure") == "unsure"
    with pytest.raises(tomrl.InputError, match=r"verdict unsure.*--force"):
        tomrl.export(run, tmp_path / "boat.onnx")
    assert not (tmp_path / "boat.onnx").exists()
    larger, other_law = {"auditor_episodes": 10**6}, {"gaps": [50], "probability": [1.0]}
    assert audit("evaluations/1", "met", auditor_episodes=8) == "unsure"
    assert audit("evaluations/1", "met", **larger, law=other_law) == "unsure"
    assert audit("evaluations/1", "met", **larger, rule={"blend": 0.5}) == "unsure"
    assert audit("evaluations/1", "met", **larger) == "met"
    assert audit("evaluations/2", "missed") == "missed"


@pytest.mark.parametrize("name", ["marine", "aerial-half", "aerial-quadrant"])
def test_a_pretrained_policy_reaches_its_goal_in_the_simulator(name):
    policy, vehicle = tomrl.load(f"pretrained:{name}"), registry.find(name).build()
    config, key = Config.read(PRETRAINED / name), jax.random.key(0)
    seed, updates = config.settings.seed, config.settings.updates
    assert standing.verdict(PRETRAINED / name, config, seed, updates) == "met"
    step, state, gap = jax.jit(vehicle.step), jax.jit(vehicle.reset)(key), config.laws[0].mean
    policy.reset(0)
    for time in range(vehicle.horizon):
        action = policy.act(vehicle.public(state), token=time % round(gap) == 0)
        state, outcome = step(state, action, jax.random.fold_in(key, time))
        assert not outcome.collision
        if outcome.success:
            break
    assert outcome.success and policy.reached


def test_the_pretrained_models_are_small():
    assert sum(path.stat().st_size for path in PRETRAINED.glob("*/*")) < 2e6
