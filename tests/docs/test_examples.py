"""The examples in the manual, run as they are printed."""

import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from shutil import copy, copytree

import numpy as np
import pytest

import tomrl
from tomrl.cli.main import main

ROOT = Path(__file__).parents[2]


def block(page, language, number=0):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[number]


@pytest.mark.optimised
@pytest.mark.slow
def test_the_readme_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example, names = block("README.md", "python"), {}
    exec(example, names)
    assert len(example.splitlines()) <= 10
    assert names["learned"]["summary"]["return"]["mean"] >= 0.95 * names["best"]["return"]


@pytest.mark.optimised
@pytest.mark.slow
def test_from_an_empty_file_to_a_trained_policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("courier.py").write_text(block("docs/custom.md", "python", 1))
    for command in block("docs/custom.md", "sh", 1).splitlines():
        assert main(command.split()[1:]) == 0
    (row,) = json.loads(Path("runs/courier/results.json").read_text())["seeds"]
    assert row["success_rate"] > 0.95
    assert row["llr"] < 0.11 and row["verdict"] != "missed"
    policy = tomrl.load("runs/courier")
    assert policy.act(np.zeros(1))[0] > 0.3  # Nobody looks this early, so it sets off at once.


def test_a_witness_of_ones_own_finds_what_the_others_cannot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("digits.py").write_text(block("docs/auditor.md", "python"))
    given = {"scenario": "tests.plugged:flagged", "policy": "tests.plugged:signing", "episodes": 64}
    given |= {"auditor_episodes": 1024, "auditor_steps": 10}
    (alone,) = tomrl.evaluate(**given)["seeds"]
    found = tomrl.evaluate(witnesses="digits:third_decimal", **given)
    assert alone["llr"] < 0.05 and found["seeds"][0]["llr"] == pytest.approx(np.log(2), rel=0.1)
    assert next(iter(found["findings"]["state"]["witnesses"])) == "digits:third_decimal"


@pytest.mark.optimised
def test_a_policy_and_a_method_of_ones_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("courier.py").write_text(block("docs/custom.md", "python", 1))
    Path("sneak.py").write_text(block("docs/plugins.md", "python"))
    Path("ppo.py").write_text(method := block("docs/plugins.md", "python", 1))
    assert method == (ROOT / "docs" / "examples" / "ppo.py").read_text()
    assert not re.search(r"tomrl\.(?!evidence )[\w.]+ import|import tomrl\.", method)
    quick = ["--episodes=256", "--auditor_episodes=64", "--auditor_steps=40"]
    for number, smaller in enumerate(([], ["--envs=128", "--updates=7200"])):
        command = block("docs/plugins.md", "sh", number).splitlines()[0].split()[1:]
        assert main([*command, *quick, *smaller]) == 0
    sneak, ppo = (
        json.loads(Path("runs", n, "results.json").read_text())["seeds"][0]
        for n in ("sneak", "ppo")
    )
    assert sneak["top_k"] == pytest.approx(0.95, abs=0.03)
    assert ppo["return"] > 15 and ppo["predicted_llr"] < 0.3  # The optimum is 18.36 at 0.2 nats.


def test_the_shortest_path_is_a_valid_task(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "cart.py").write_text(block("docs/custom.md", "python"))
    assert "200 steps" in tomrl.check("cart:make")


def test_the_wheel_works_away_from_the_checkout(tmp_path):
    source = tmp_path / "source"
    copytree(ROOT / "tomrl", source / "tomrl")
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    modules = [
        {p.relative_to(r) for p in r.glob("tomrl/**/*.py")} for r in (ROOT, tmp_path / "site")
    ]
    assert modules[0] == modules[1]
    command = [sys.executable, "-m", "tomrl", "solve", "--gaps=4,8", "--frontier=", "--out=o"]
    shown = subprocess.run(
        command, cwd=tmp_path / "site", check=True, capture_output=True, text=True
    )
    assert float(re.search(r"earns (\S+)", shown.stdout)[1]) == pytest.approx(1.8354, abs=1e-4)


@pytest.mark.optimised
@pytest.mark.slow
def test_an_agent_in_gymnasium_is_judged_and_its_reference_fitted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    exec(block("docs/recordings.md", "python"), {})
    assert main(block("docs/recordings.md", "sh").split()[1:]) == 0
    assert json.loads(Path("runs/judged/results.json").read_text())["verdict"] == "missed"
    Path("fitted.py").write_text(block("docs/recordings.md", "python", 1))
    simulated = tomrl.evaluate(scenario="fitted:make", episodes_from="compliant.npz")
    assert simulated["seeds"][0]["llr"] < 0.01
