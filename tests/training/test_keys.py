import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.training import checkpoints


def noisy():
    """Its state carries a typed key, and it earns 1 a step."""

    def step(state, action, key):
        key, used = jax.random.split(state["rng"])
        return {"x": state["x"] + jax.random.normal(used, (1,)), "rng": key}, tomrl.Step(1.0)

    return tomrl.Task(
        horizon=5,
        state_names=("x",),
        action_names=("push",),
        reset=lambda key: {"x": jnp.zeros(1), "rng": key},
        step=step,
        public=lambda state: state["x"],
        reference=lambda public: tomrl.Reference(0.0, 1.0, 0.3),
    )


def test_a_typed_key_in_the_state_trains_resumes_and_loads(tmp_path):
    settings = {"scenario": f"{__name__}:noisy", "method": "compliant", "gaps": "2,3", "envs": 4}
    settings |= {"episodes": 16, "auditor_episodes": 32, "auditor_steps": 2, "devices": 1}
    tomrl.train(tmp_path / "resumed", updates=3, **settings)
    for name in ("resumed", "whole"):
        results = tomrl.train(tmp_path / name, updates=9, **settings)
        assert results["summary"]["return"]["mean"] == pytest.approx(5)
    resumed, whole = (checkpoints.load(tmp_path / n / "checkpoints") for n in ("resumed", "whole"))
    states = [name for name in whole.arrays if ".env_state." in name]
    assert any(".rng." in name for name in states)
    for name in states:
        np.testing.assert_array_equal(resumed.arrays[name], whole.arrays[name])
    assert np.isfinite(tomrl.load(tmp_path / "whole").act([0.0])).all()
