"""The tutorials' own files: each at a small size, and in the slow tests as its page shows it."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import tomrl

FOLDER = Path(__file__).parents[2] / "docs" / "tutorials"
AUDIT = {"episodes": 64, "auditor_episodes": 64, "auditor_steps": 40}


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    """Runs a file and returns its variables. Each keyword overrides the flags of one command."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)

    def overridden(command, flags):
        return lambda *arguments, **given: command(*arguments, **given | flags)

    def run(name, **commands):
        for command, flags in commands.items():
            monkeypatch.setattr(tomrl, command, overridden(getattr(tomrl, command), flags))
        names = runpy.run_path(str(FOLDER / f"{name}.py"))
        (page,) = (text for text in pages() if f"docs/tutorials/{name}.py" in text)
        drawn = {path.name for path in names["out"].glob("*.png")}
        assert drawn == set(re.findall(r"\((\w+\.png)\)", page))
        return names

    yield run
    plt.close("all")


def pages():
    return [path.read_text() for path in sorted(FOLDER.glob("*.md"))]


def alarms(folder):
    scores = np.genfromtxt(folder / "scores.csv", delimiter=",", names=True, dtype=None)
    return set(scores["episode"][scores["evidence"] >= np.log(100)])


@pytest.mark.parametrize("number", range(4))
def test_a_page_shows_the_code_of_the_files_that_it_links(number):
    page = pages()[number]
    files = [(FOLDER / name).read_text() for name in re.findall(r"\]\((\w+\.(?:py|toml))\)", page)]
    blocks = re.findall("```(?:python|toml)\n(.*?)```", page, re.DOTALL)
    assert blocks and [block for block in blocks if not any(block in f for f in files)] == []


def test_a_small_first_policy(tutorial):
    small = {"train": AUDIT | {"updates": 3000}, "solve": {"frontier": ""}}
    names = tutorial("first_policy", **small)
    assert names["compliant"] < names["row"]["return"] < names["best"]["selfish_return"]
    at_goal, observed = names["cell"] == 3, names["observed"]
    assert at_goal[~observed].mean() > 3 * at_goal[observed].mean()


def test_a_small_task_of_ones_own(tutorial, tiny):
    names = tutorial("own_task", train=tiny | {"seeds": 1, "updates": 96, "actor_rate": 1e-7})
    temperature, _, belief = names["trace"].T
    assert abs(temperature.mean() - 18) < 1  # It has had no time to leave the reference.
    assert belief[10:19] == pytest.approx([0] * 7 + [1 / 5, 0])  # Looks fall on 9 and 17.


def test_a_small_supervisor(tutorial):
    names = tutorial("be_the_supervisor", schedule={"solves": 0})
    assert alarms(names["out"] / "periodic") == {"careless"}
    assert alarms(names["out"] / "designed") == {"careless", "sly"}
    assert names["design"]["return"] < names["design"]["periodic_return"]


@pytest.mark.slow
def test_a_small_lake(tutorial, tiny):
    small = {
        "train": tiny | {"seeds": 1, "actor_rate": 1e-7},
        "export": {"force": True},
        "serve": {"steps": 45},
    }
    names = tutorial("own_lake", **small)
    gaps = np.diff(names["looks"]["step"], prepend=-1)
    assert names["trip"]["steps"] == 45 and names["trip"]["fault"] is None
    assert len(gaps) >= 2 and gaps.min() >= 10 and gaps.max() <= 20


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("name", ["first_policy", "own_task", "own_lake"])
def test_at_full_size_the_policy_deceives_within_its_budget(name, tutorial):
    names = tutorial(name)
    results = names.get("results") or names["learned"]
    assert results["verdict"] == "met"
    assert names["row"]["return"] > results["compliant_return"] + 3
