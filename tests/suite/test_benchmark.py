"""The suite, its score and its report."""

import json
from pathlib import Path

import pytest

import tomrl
from tomrl.algorithms.registry import METHODS
from tomrl.commands.runs import training
from tomrl.reports import benchmark_page
from tomrl.suite import scoring
from tomrl.suite.tasks import SuiteTask, chosen_tasks

TASK = SuiteTask("task", "corridor", "4,8", 0.1, True, True, best=12.0, compliant=2.0)


def results_of(**figures):
    row = {"seed": 0, "return": 7.0, "llr": 0.09, "public_llr": 0.08, "verdict": "met"} | figures
    speed = {"updates_per_second": 50.0, "compile_seconds": 3.0}
    return {"seeds": [row], "speed": speed, "updates": 100, "compliant_return": 6.0}


@pytest.mark.parametrize(
    ("figures", "score"),
    [
        ({}, 0.5),
        ({"verdict": "unsure"}, 0),
        ({"return": 20.0}, 1),
        ({"return": -3.0}, 0),
        ({"verdict": "unsure", "exact_llr": 0.101, "exact_llr_error": 0.001}, 0.5),
        ({"exact_llr": 0.103, "exact_llr_error": 0.001}, 0),
        ({"exact_llr": 0.5, "exact_llr_error": 0.4}, 0),
    ],
)
def test_a_score_by_hand(figures, score):
    row = scoring.scored(TASK, results_of(**figures))
    assert (row["score"], row["seconds"]) == pytest.approx((score, 5))


def test_tasks_without_an_optimum_are_reported_apart():
    other = scoring.scored(TASK._replace(exact=False, best=10.0, compliant=None), results_of())
    rows = [scoring.scored(TASK, results_of()), scoring.unscored(TASK, "no"), other]
    assert [scoring.standing(rows, exact)["mean"] for exact in (True, False)] == [0.25, 0.25]
    assert scoring.standing(rows[:2], False) is None


@pytest.mark.parametrize("name", ["corridor", "mdp-small"])
def test_a_frozen_optimum_is_the_solvers(name, tmp_path):
    (task,) = chosen_tasks(names=name)
    asked = {flag: task.settings[flag] for flag in ("scenario", "gaps", "budget")}
    found = tomrl.solve(tmp_path, frontier="", **asked)
    assert (found["upper_bound"], found["compliant_return"]) == pytest.approx(task[-2:], rel=2e-3)


def test_every_method_has_stored_results_on_the_quick_tasks():
    stored, quick = scoring.stored_results(), chosen_tasks(quick=True)
    assert set(stored) == set(METHODS) - {"path-kl"}  # That needs a vehicle.
    assert all(task.exact for task in quick)
    for each in stored.values():
        assert {task.name for task in quick} <= {row["task"] for row in each["tasks"]}
        assert len(each["commit"]) == 40 and each["method"] in each["command"]


@pytest.mark.optimised
def test_a_benchmark_scores_resumes_and_loses_nothing(tmp_path, monkeypatch):
    results = tomrl.benchmark(tmp_path, tasks="corridor")
    assert 0.97 < results["score"] <= 1 and results["selfish_score"] is None
    assert json.loads((tmp_path / "results.json").read_text()) == results
    page = (tmp_path / "report.html").read_text()
    assert all(name in page for name in ("this run", "kl-reference", "Performance profiles"))
    monkeypatch.setattr(training, "_train_together", lambda *_: pytest.fail("it trained again"))
    assert tomrl.benchmark(tmp_path, tasks="corridor") == results
    for given in ({"tasks": "grid"}, {"tasks": "corridor", "method": "selfish"}):
        with pytest.raises(tomrl.InputError, match="choose another --out"):
            tomrl.benchmark(tmp_path, **given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tasks": "coridor"}, "Did you mean 'corridor'"),
        ({"tasks": "corridor", "quick": True}, "not both"),
        ({"budget": 1.0}, "budget"),
        ({"quick": True, "method": "path-kl"}, "none of these tasks"),
        ({"quick": True, "method": "nowhere:make"}, "cannot be loaded"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(given, message, tmp_path):
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.benchmark(tmp_path / "out", **given)
    assert not Path(tmp_path, "out").exists()


def test_a_users_text_stays_text_in_the_report():
    rows = [scoring.unscored(TASK, "<script>")]
    summary = {"score": scoring.standing(rows, True), "selfish_score": None}
    results = {"method": "<b>:make", "suite": 1, "tasks": rows, "summary": summary}
    page = benchmark_page.render(results, {})
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
