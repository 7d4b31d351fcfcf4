"""What a run records of a task written in Python, and what it says once that has changed."""

import sys

import chex
import numpy as np
import pytest

import tomrl
from tests import plugged
from tomrl.scenarios import registry

AUCTION = """
import json, pathlib
import jax, jax.numpy as jnp
import tomrl

def make():
    bid, noise, fee = json.loads(pathlib.Path(__file__).with_name("bid.json").read_text())

    def step(state, action, key):  # No bid moves the price.
        own, key = jax.random.split(state["key"])
        return {"price": jax.random.normal(key, (1,)), "key": own}, tomrl.Step(action[0] - fee)

    return tomrl.Task(
        horizon=6,
        state_names=["price"],
        action_names=["bid"],
        reset=lambda key: {"price": jnp.zeros(1), "key": key},
        step=step,
        public=lambda state: state["price"],
        done=lambda state: state["price"][0] > 9,
        reference=lambda price: tomrl.ClippedGaussian(bid * (price > 1), noise, -3.0, 3.0),
        defaults={"gaps": "2,3"},
    )
"""


@pytest.fixture
def weights(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    (tmp_path / "auction.py").write_text(AUCTION)
    (tmp_path / "bid.json").write_text("[0, 0.3, 0]")
    yield tmp_path / "bid.json"
    sys.modules.pop("auction", None)


def test_a_reference_is_known_by_its_actions_and_a_task_by_its_rewards_too(weights):
    first = registry.find("auction:make")
    arrays = registry.to_arrays(first)
    assert registry.from_arrays(arrays).build().task is first.build().task  # Not compiled again.
    for changed in ("[0.1, 0.3, 0]", "[0, 0.4, 0]"):
        weights.write_text(changed)
        with pytest.raises(tomrl.InputError, match="its reference behaves differently"):
            registry.from_arrays(arrays).build()
    weights.write_text("[0, 0.3, 1]")
    assert registry.from_arrays(arrays).build().horizon == 6
    assert not registry.find("auction:make").matches(registry.from_arrays(arrays))
    weights.write_text("[1e-6, 0.3, 0]")
    assert registry.find("auction:make").matches(registry.from_arrays(arrays))


def test_a_factory_that_is_not_on_the_path_is_named_by_its_file(weights):
    arrays = registry.to_arrays(registry.find("auction:make"))
    sys.path.remove(str(weights.parent))
    del sys.modules["auction"]
    with pytest.raises(tomrl.InputError, match="add that folder to PYTHONPATH") as error:
        registry.from_arrays(arrays).build()
    assert f"trained with {weights.with_name('auction.py')}" in str(error.value)


@pytest.mark.slow
@pytest.mark.checkpoints
def test_a_task_with_a_key_in_its_state_resumes_and_loads(weights, tmp_path):
    run = tmp_path / "run"
    given = {"scenario": "auction:make", "envs": 8, "reference_episodes": 8}
    given |= {
        "updates": 100,
        "episodes": 64,
        "auditor_episodes": 64,
        "auditor_steps": 20,
    }
    first = tomrl.train(run, **given)["seeds"]
    (run / "checkpoints" / "100").rename(tmp_path / "lost")
    assert tomrl.train(run, **given)["seeds"] == first
    assert abs(tomrl.load(run).act([0.0])[0]) <= 3
    weights.write_text("[2, 0.3, 0]")
    with pytest.raises(tomrl.InputError, match="its reference behaves differently"):
        tomrl.load(run)


class Asserting(plugged.Counting):
    def learn(self, state, transition, update, key):
        chex.assert_rank(state, 3)


def test_a_method_that_fails_in_its_own_code_is_named_by_file_and_line(tmp_path, monkeypatch):
    monkeypatch.setattr(plugged, "counting", lambda setup: Asserting(0.0))
    line = Asserting.learn.__code__.co_firstlineno + 1
    with pytest.raises(tomrl.InputError, match=rf"failed. .*rank.*stored_task.py, line {line}\)"):
        tomrl.train(tmp_path, scenario="tests.plugged:still", method="tests.plugged:counting")


def test_a_runs_own_copy_names_its_scenario(tmp_path):
    line = registry.find("line-5")
    np.savez(tmp_path / "scenario.npz", **registry.to_arrays(line))
    assert registry.find(str(tmp_path / "scenario.npz")).matches(line)
