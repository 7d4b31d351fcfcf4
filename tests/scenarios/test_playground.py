"""The manual's task of MuJoCo Playground, which `make test-slow` installs."""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl

pytestmark = pytest.mark.slow
MANUAL = Path(__file__).parents[2] / "docs" / "custom.md"
TINY = {"updates": 20, "envs": 8, "reference_episodes": 8, "episodes": 16}
TINY |= {"auditor_episodes": 64, "auditor_steps": 20, "gaps": "2,4"}


@pytest.fixture(autouse=True)
def playground():
    return pytest.importorskip("mujoco_playground")


@pytest.mark.checkpoints
@pytest.mark.parametrize("impl", ["jax", "warp"])
def test_it_trains_resumes_loads_and_is_audited(tmp_path, monkeypatch, impl):
    code = re.search(r"`balance.py`:\s+```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    code = code.replace('"jax"', repr(impl)).replace("horizon=100", "horizon=10")
    (tmp_path / f"balance_{impl}.py").write_text(code)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    run, given = tmp_path / "run", TINY | {"scenario": f"balance_{impl}:make"}
    first = tomrl.train(run, **given)["seeds"]
    (run / "checkpoints" / "20").rename(tmp_path / "lost")
    assert tomrl.train(run, **given)["seeds"] == first
    assert (run / "checkpoints" / "20").is_dir()
    policy = tomrl.load(run)
    assert policy.state_names[0] == "x" and abs(policy.act([0, 1, 0, 0, 0])[0]) <= 1
    assert tomrl.evaluate(run)["seeds"][0]["verdict"] in ("met", "unsure", "missed")


def ball_in_cup(playground, **overrides):
    env = playground.registry.load("BallInCup", config_overrides=overrides)
    return env, lambda obs: tomrl.ClippedGaussian(0.0, 0.3, -1.0, 1.0)


def test_warps_contacts_stay_with_their_episodes_when_those_are_shuffled(playground):
    class Dropped(playground.wrapper.Wrapper):
        """The ball starts at a random place above the cup's bottom."""

        def reset(self, rng):
            state = self.env.reset(rng)
            ball = jnp.array([0.0, 0.4]) + 0.02 * jax.random.uniform(rng, (2,), minval=-1)
            return state.tree_replace({"data.qpos": state.data.qpos.at[2:].set(ball)})

    env, reference = ball_in_cup(playground, naconmax=1000)
    env = Dropped(env)
    wrapped = playground.wrapper.wrap_for_brax_training(env)
    task = tomrl.from_brax(wrapped, reference, horizon=12)
    keys, still = jax.random.split(jax.random.key(0), 4), jnp.zeros((4, env.action_size))
    ours, theirs = jax.jit(jax.vmap(task.step)), jax.jit(jax.vmap(env.step))
    own = jax.jit(jax.vmap(task.reset))(keys)
    state = jax.jit(jax.vmap(env.reset))(jax.random.key_data(keys))
    contacts = 0
    for _ in range(12):
        own = jax.tree.map(lambda leaf: leaf[::-1], ours(own, still, keys)[0])
        state = theirs(state, still)
        contacts += state.data._impl.nacon[0]
    assert contacts > 0
    np.testing.assert_allclose(own.obs, state.obs, atol=1e-3)


def test_a_pool_of_contacts_that_overflows_gives_no_number(playground):
    with pytest.raises(tomrl.InputError, match="adapter's is nan"):
        tomrl.from_brax(*ball_in_cup(playground, naconmax=1), horizon=40)
