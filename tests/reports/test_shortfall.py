import dataclasses
import json
import re

import jax
import numpy as np
import pytest

import tomrl
from tests import kinds, plugged
from tomrl.cli.main import main
from tomrl.reports import shortfall
from tomrl.scenarios.custom.dynamics import Custom

FREE, DEAR = [0] * 4 + [1] * 8, [1] * 12


def diagnosed(early, success, prices=FREE, **row):
    """The first seed always succeeds, and the second is the one that is described."""
    curve = [np.nan, *[early] * 5, *[success] * 6]
    history = {"success_rate": np.column_stack([np.ones(12), curve])}
    history["multiplier"] = np.column_stack([prices, prices])
    rows = [{"seed": 4, "success_rate": 1.0}, {"seed": 5, "success_rate": success, "llr": 0.085}]
    rows[1] |= {"multiplier": prices[-1], **row}
    return shortfall.diagnose(rows, history, 0.1, "per_look")


@pytest.mark.parametrize(
    ("found", "cause", "words"),
    [
        (diagnosed(1.0, 0.46, slack=0.0), "budget", "46% of the episodes of seed 5.*it was 100%"),
        (diagnosed(1.0, 0.46), "budget", "larger --budget"),
        (
            diagnosed(1.0, 1.0, deceptive_share=0.31, success_rate=0.3),
            "budget",
            "deceive in only 31%",
        ),
        (diagnosed(0.9, 0.0, deceptive_share=0.0, llr=0.0), "budget", "it was 90%"),
        (diagnosed(1.0, 0.46, slack=0.6, llr=0.03), "search", "lost the goal.*spends 30%"),
        (diagnosed(1.0, 0.46, [0] * 12, llr=9.0), "search", "lost the goal"),
        (diagnosed(0.0, 0.0, deceptive_share=0.0, llr=0.0), "search", "reward for progress"),
        (diagnosed(0.0, 0.0, DEAR, deceptive_share=0.0, llr=0.0), "search", "seldom found"),
        (diagnosed(0.45, 0.46, slack=0.0), "search", "45% at best"),
        (diagnosed(0.45, 0.46, DEAR, slack=0.0), "unknown", "--method=selfish"),
        (diagnosed(0.1, 0.46, slack=0.0), "unknown", "--method=selfish"),
    ],
)
def test_the_cause_follows_from_the_curves(found, cause, words):
    assert found["cause"] == cause and re.search(words, found["advice"])


def test_nothing_is_said_of_a_run_that_succeeds_or_has_no_curve():
    assert diagnosed(1.0, 0.95) is None
    assert diagnosed(1.0, 1.0, deceptive_share=0.0, success_rate=0.0) is None
    assert shortfall.diagnose([{"success_rate": 0.0}], {}, 0.1, "per_look") is None


def unreachable():
    def step(x, action, key):
        return x, tomrl.Step(0.0, x[0] > 99)

    return dataclasses.replace(kinds.noise(), step=step)


def test_a_task_has_a_goal_if_its_success_depends_on_anything():
    compiled = dataclasses.replace(kinds.noise(), step=jax.jit(kinds.noise().step))
    tasks = unreachable(), kinds.noise(), kinds.choosing(), compiled, plugged.flagged()
    assert [Custom.unscaled(task).has_goal for task in tasks] == [True, False, False, False, False]


@pytest.mark.report
def test_the_terminal_the_report_and_the_results_give_the_cause(tmp_path, capsys):
    flags = "--method=tests.plugged:counting --envs=4 --updates=80 --budget=9 --episodes=64"
    flags += f" --auditor_episodes=64 --auditor_steps=4 --scenario={__name__}:unreachable"
    assert main(["train", f"--out={tmp_path}", *flags.split()]) == 0
    found = json.loads((tmp_path / "results.json").read_text())["shortfall"]
    assert found["cause"] == "search" and found["advice"] in capsys.readouterr().out
    assert found["advice"] in (tmp_path / "report.html").read_text()
