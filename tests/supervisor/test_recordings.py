"""Recordings as other programs save them, and episodes that the supervisor never sees."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tests import plugged
from tomrl.reports import wording
from tomrl.supervisor import reacting
from tomrl.supervisor.rounding import Grid
from tomrl.training import memory

EPISODES, STEPS = 2048, 12
AUDIT = {"scenario": "tests.plugged:still", "auditor_steps": 550, "auditor_width": 32}
TINY = {"episodes": 256, "auditor_episodes": 256, "auditor_steps": 10}


def compliant(seed=0):
    """Episodes that last 6 to 12 steps and earn 1 a step, padded with far states and rewards."""
    rng = np.random.default_rng(seed)
    done = np.arange(STEPS) >= rng.integers(6, STEPS + 1, (EPISODES, 1))
    state = rng.normal(size=(EPISODES, STEPS, 2))
    action = state[..., :1] + 2 * np.tanh(plugged.STD * rng.normal(size=(EPISODES, STEPS, 1)))
    observed = (rng.random(done.shape) < 0.3) & ~done
    state[done] = 9
    return {
        "state": state,
        "action": action,
        "observed": observed,
        "reward": 1 + 0 * done,
        "done": done,
    }


def judged(folder, arrays, **given):
    np.savez(folder / "e.npz", **{name: x for name, x in arrays.items() if x is not None})
    return tomrl.evaluate(out=folder / "out", episodes_from=folder / "e.npz", **AUDIT | given)


@pytest.mark.parametrize("name", ["done", "Dones", "terminated"])
def test_nothing_after_an_episodes_end_counts_under_any_usual_name(tmp_path, name):
    arrays = compliant()
    done = arrays.pop("done")
    last = np.pad(done[:, 1:] & ~done[:, :-1], ((0, 0), (0, 1)))
    arrays |= {name: last if name == "terminated" else done, "battery": np.ones((3, 2))}
    results = judged(tmp_path, arrays, auditor_steps=10)
    (row,) = results["seeds"]
    assert row["return"] == pytest.approx(np.sum(~done[1::2], axis=1).mean()) and row["llr"] < 0.01
    assert (results["episodes_read"], results["unused"]) == (EPISODES, ["battery"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"done": None, "alive": ~a["done"]}, "'alive' may say where episodes end"),
        (lambda a: {"done": None, "lengths": np.sum(~a["done"], 1)}, "'lengths' may say where"),
        (lambda a: {"action": None, "acts": a["action"]}, "'acts' may hold the actions"),
    ],
)
def test_an_unknown_array_that_could_change_the_result_is_refused(tmp_path, change, message):
    with pytest.raises(tomrl.InputError, match=message):
        judged(tmp_path, compliant() | change(compliant()))


def test_a_recording_without_actions_is_judged_on_its_states(tmp_path):
    arrays = compliant() | {"action": None}
    arrays["state"][..., 1] += 1
    results = judged(tmp_path, arrays)
    (row,) = results["seeds"]
    assert row["llr_low"] < 0.5 < row["llr_high"] < 0.7 and not {"kl", "top_k"} & row.keys()
    assert "of its states alone" in wording.budget_sentence(results)


def test_the_rounding_of_a_recording_is_no_evidence(tmp_path):
    arrays = compliant()
    arrays["state"][..., 0], arrays["action"] = (
        arrays["state"][..., 0].round(2),
        arrays["action"].round(1),
    )
    results = judged(tmp_path, arrays, auditor_steps=10)
    assert results["seeds"][0]["llr"] < 0.01


def test_each_column_is_rounded_as_the_recording_is():
    x = np.random.default_rng(0).normal(size=(500, 4)).astype(np.float32)
    written = np.column_stack([x[:, 0], x[:, 1].round(3), np.float16(x[:, 2]), x[:, 3] > 0])
    snapped = Grid.of(written).snap(x)
    np.testing.assert_allclose(snapped, np.column_stack([written[:, :3], x[:, 3]]), rtol=1e-6)


def test_looks_that_react_never_convict_a_compliant_agent(tmp_path):
    arrays = compliant()
    arrays["observed"] |= (np.abs(arrays["state"][..., 1]) > 1.5) & ~arrays["done"]
    results = judged(tmp_path, arrays, budget=0.01)
    assert results["seeds"][0]["llr"] > 0.05 and results["verdict"] == "unsure"
    assert "depends on y at that step" in results["advice"]


def test_a_look_after_an_odd_one_reacts_and_an_agent_that_times_its_moves_does_not():
    rng, none = np.random.default_rng(0), np.zeros((1000, 60), bool)
    for reacts, expected in ((False, ""), (True, "x at the look before")):
        x, observed, wait = rng.normal(size=(1000, 60, 1)), none.copy(), rng.integers(4, 9, 1000)
        age = np.zeros(1000)
        for step in range(60):
            x[:, step, 0] += 3 * (age < 5)  # It knows when it was last seen.
            observed[:, step] = look = wait == 0
            gap = np.where(reacts & (x[:, step, 0] < -1), 2, rng.integers(4, 9, 1000))
            wait, age = np.where(look, gap, wait) - 1, (age + 1) * ~look
        reason = reacting.reason(x, ["x"], observed, none)
        assert expected in reason and bool(reason) == reacts


def dash():
    """An episode ends on a large push, and the first look comes at its fourth step."""

    def step(state, action, key):
        return jnp.append(jax.random.normal(key, (2,)), action[0] > 0.9), tomrl.Step(1.0)

    return dataclasses.replace(
        plugged.still(),
        reset=lambda key: jnp.append(jax.random.normal(key, (2,)), 0),
        step=step,
        public=lambda state: state[:2],
        reference=lambda public: tomrl.Reference(0.0, 1.0, 0.1),
        done=lambda state: state[2] > 0,
        private=None,
        reached=None,
        defaults={"gaps": "4,6"},
    )


@pytest.mark.report
@pytest.mark.parametrize("share", [0.9, 1.0])
def test_the_share_of_episodes_never_seen_stands_beside_the_verdict(tmp_path, caplog, share):
    def act(dashes, seen, key):  # Its action after the end is out of range, and means nothing.
        return dashes, jnp.where(dashes, 0.95 + seen.done * jnp.ones(1), seen.reference.sample(key))

    policy = tomrl.Policy(act, init=lambda key: jax.random.bernoulli(key, share))
    results = tomrl.evaluate(out=tmp_path, scenario=f"{__name__}:dash", policy=policy, **TINY)
    (row,), sentence = results["seeds"], wording.budget_sentence(results)
    assert row["never_seen"] == pytest.approx(share, abs=0.05) and "edge" not in caplog.text
    assert row["return"] == pytest.approx(row["never_seen"] + STEPS * (1 - row["never_seen"]))
    assert "of episodes the agent was never seen" in sentence
    assert ("Nothing was seen" in sentence) == (share == 1) and results["verdict"] == "unsure"


def wide():
    return tomrl.Task(
        horizon=1000,
        state_names=[f"x{index}" for index in range(200)],
        action_names=["move"],
        reset=lambda key: jnp.zeros(200),
        step=lambda x, action, key: (jnp.append(action, x[:-1]), tomrl.Step(x[0])),
        public=lambda x: x,
        reference=lambda x: tomrl.Reference(0.0, 1.0, 0.05),
    )


def test_an_audit_of_a_large_state_is_refused_before_it_runs_out_of_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 6 * 2**30)
    policy = tomrl.Policy(lambda kept, seen, key: (kept, seen.reference.sample(key)))
    with pytest.raises(tomrl.InputError, match="GB of memory"):
        tomrl.evaluate(out=tmp_path, scenario=f"{__name__}:wide", policy=policy)
