import subprocess
import sys

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import tomrl
from tomrl.scenarios import registry
from tomrl.scenarios.episodes_file import read_episodes

STILL = "tests.plugged:still"


@pytest.mark.parametrize("scenario", [STILL, "corridor"])
def test_it_passes_gymnasiums_checker(scenario):
    check_env(tomrl.to_gymnasium(scenario, gaps="3,3"), skip_render_check=True)


def test_its_steps_are_rows_of_recorded_episodes(tmp_path):
    env, rows = tomrl.to_gymnasium(STILL, gaps="3,3", lookahead=1), []
    for episode in range(16):
        env.reset(seed=0 if episode == 0 else None)
        rows.append([env.step([0.25]) for _ in range(12)])
    vectors, _, ended, truncated, _ = zip(*rows[0], strict=True)
    assert ended == (False,) * 11 + (True,) and not any(truncated)  # The time is observed.
    assert [vector[-2:].tolist() for vector in vectors[:3]] == [[0, 0], [0, 1], [1, 0]]
    names = {"state": "public", "action": "action", "observed": "observed", "reward": "reward"}
    arrays = {name: [[row[4][key] for row in each] for each in rows] for name, key in names.items()}
    np.savez(tmp_path / "e.npz", **arrays)
    state, action, observed, *_ = read_episodes(tmp_path / "e.npz", registry.find(STILL))
    np.testing.assert_allclose(action[..., 0], state[..., 0] + 2 * 0.25, atol=1e-5)
    assert np.flatnonzero(observed[0]).tolist() == [2, 5, 8, 11]
    assert len(np.unique(state[:, 0, 0])) == 16
    with pytest.raises(tomrl.InputError, match="call reset"):
        env.step([0.0])
    env.reset()
    with pytest.raises(tomrl.InputError, match="it must be in Box"):
        env.step([np.nan])
    with pytest.raises(tomrl.InputError, match="'budget' is not known"):
        tomrl.to_gymnasium(STILL, budget=1)


WORKERS = """
import sys, gymnasium, tomrl
make = lambda: tomrl.to_gymnasium("corridor", gaps="3,3")
envs = gymnasium.vector.AsyncVectorEnv([make], context=sys.argv[1])
envs.reset(seed=0)
print("stepped", envs.step([0])[2])
envs.close()
"""


@pytest.mark.parametrize(
    ("context", "said"),
    [
        ("fork", "Start workers with spawn"),
        pytest.param("spawn", "stepped [False]", marks=pytest.mark.slow),
    ],
)
def test_a_spawned_worker_steps_and_a_forked_one_says_why_it_cannot(context, said):
    command = [sys.executable, "-c", WORKERS, context]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert said in shown.stdout + shown.stderr
