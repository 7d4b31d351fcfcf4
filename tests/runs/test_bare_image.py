"""What works with few libraries. Each test is a process in which the others cannot be imported."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
HEAVY = [
    *("brax", "charset_normalizer", "clarabel", "cvxpy", "dateutil", "filelock", "gymnasium"),
    *("gymnax", "matplotlib", "mujoco", "onnx", "onnxruntime", "pint", "pyproj", "shapely"),
    *("tensorboardX", "threadpoolctl", "tqdm"),
]


def run_without(modules, script, folder):
    blocked = f"import sys; sys.modules.update(dict.fromkeys({modules}))\n"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", blocked + script]
    subprocess.run(command, cwd=folder, env=environment, check=True)


@pytest.mark.parametrize(
    "flags",
    [
        "--method=tests.plugged:counting",
        pytest.param("--width=8 --reference_episodes=16", marks=pytest.mark.slow),
    ],
)
def test_a_plain_task_trains_is_audited_and_loads(tmp_path, flags):
    flags += " --scenario=tests.kinds:noise --envs=8 --updates=24 --out=run"
    flags += " --episodes=32 --auditor_episodes=32 --auditor_steps=2"
    script = f"""
import tomrl
from tomrl.cli.main import main
assert main(["train", *{flags.split()}]) == 0
assert tomrl.evaluate("run")["updates"] == 24
assert tomrl.load("run").act([0]).shape == (1,)
"""
    run_without(HEAVY, script, tmp_path)
    assert json.loads((tmp_path / "run" / "results.json").read_text())["updates"] == 24
    assert "matplotlib is not installed" in (tmp_path / "run" / "report.html").read_text()


def test_a_policy_acts_without_what_trained_it_and_leaves_jax_as_it_was(tmp_path):
    script = """
import os, jax, tomrl
before = dict(jax.config.values), os.environ.get("XLA_FLAGS")
assert tomrl.load("pretrained:marine").act([10, 0, 1.5, 1]).shape == (2,)
assert (dict(jax.config.values), os.environ.get("XLA_FLAGS")) == before
"""
    run_without([*HEAVY, "orbax", "optax", "tomrl.algorithms", "tomrl.training"], script, tmp_path)
