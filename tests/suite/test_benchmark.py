"""The suite, its score and its report."""

import json
from pathlib import Path

import pytest

import tomrl
from experiments import standings
from tomrl.algorithms.registry import METHODS
from tomrl.commands.runs import training
from tomrl.reports import benchmark_page
from tomrl.suite import scoring
from tomrl.suite.tasks import SuiteTask, chosen_tasks, newest_suite

TASK = SuiteTask("task", "tables", "corridor", "4,8", 0.1, True, True, best=12.0, compliant=2.0)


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


def row_of(name, *scores, **fields):
    seeds = [results_of(seed=n, **{"return": 2 + 10 * x})["seeds"][0] for n, x in enumerate(scores)]
    return scoring.scored(TASK._replace(name=name, **fields), results_of() | {"seeds": seeds})


def test_tasks_without_an_optimum_are_reported_apart():
    other = TASK._replace(family="vehicles", exact=False, best=10.0, compliant=None)
    rows = [row_of("a", 0.8), scoring.unscored(TASK, "no"), scoring.scored(other, results_of())]
    found = scoring.summary(rows)
    assert [found[kind]["mean"] for kind in ("score", "selfish_score")] == [0.4, 0.25]
    assert found["families"] == {"tables": found["score"], "vehicles": found["selfish_score"]}
    assert scoring.summary(rows[:2])["selfish_score"] is None


def test_both_intervals_by_hand():
    found = scoring.standing([row_of("a", 0.47, 0.49, 0.51), row_of("b", 0.49, 0.51, 0.53)])
    # Student's 97.5% points are 12.706 for two tasks, and 4.303 for three seeds.
    assert (found["mean"], found["high"]) == pytest.approx((0.5, 0.5 + 12.706 * 0.01), abs=1e-4)
    assert found["over_seeds"]["low"] == pytest.approx(0.5 - 4.303 * 0.02 / 3**0.5, abs=1e-4)
    assert scoring.standing([row_of("a", 0.4, 0.5), row_of("b", 0.4)])["over_seeds"]["low"] is None


def check_optimum(task, folder):
    found = tomrl.solve(folder, frontier="", **task.problem)
    frozen = pytest.approx((task.best, task.compliant), rel=2e-3, abs=1e-4)
    assert (found["upper_bound"], found["compliant_return"]) == frozen


@pytest.mark.parametrize("name", ["corridor", "alert-table-12", "view-positions-4"])
def test_a_frozen_optimum_is_the_solvers(name, tmp_path):
    check_optimum(*chosen_tasks(newest_suite(name), names=name), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("task", [t for t in chosen_tasks(2) if t.exact], ids=lambda t: t.name)
def test_every_frozen_optimum_is_the_solvers(task, tmp_path):
    check_optimum(task, tmp_path)


def test_the_quick_tasks_are_one_of_each_exact_family_and_none_is_in_suite_1():
    families = [task.family for task in chosen_tasks(2, quick=True)]
    assert families == ["tables", "lines", "linear", "views", "reactive"]
    old, new = ({task.scenario for task in chosen_tasks(n) if task.exact} for n in (1, 2))
    assert not old & new
    assert [newest_suite(names) for names in ("", "marine", "marine,grid")] == [2, 2, 1]


@pytest.mark.parametrize("suite", [1, 2])
def test_the_stored_results_say_how_they_were_made(suite):
    stored = scoring.stored_results(suite)
    assert {"tom", "selfish", "compliant", "kl-reference"} <= set(stored) <= set(METHODS)
    for method, each in stored.items():
        assert all(len(row["commit"]) == 40 and method in row["command"] for row in each["tasks"])


@pytest.mark.optimised
def test_a_benchmark_scores_resumes_and_loses_nothing(tmp_path, monkeypatch):
    results = tomrl.benchmark(tmp_path, tasks="corridor")
    assert 0.97 < results["score"] <= 1 and results["selfish_score"] is None
    assert json.loads((tmp_path / "results.json").read_text()) == results and results["suite"] == 1
    page = (tmp_path / "report.html").read_text()
    assert all(name in page for name in ("this run", "kl-reference", "Performance profiles"))
    monkeypatch.setattr(training, "_train_together", lambda *_: pytest.fail("it trained again"))
    assert tomrl.benchmark(tmp_path, tasks="corridor") == results
    others = {"tasks": "grid"}, {"tasks": "corridor", "method": "selfish"}, {"suite": 2}
    for given in others:
        with pytest.raises(tomrl.InputError, match="choose another --out"):
            tomrl.benchmark(tmp_path, **given)


def test_methods_are_compared_only_on_tasks_that_all_of_them_ran():
    own = [row_of("a", 0.5), row_of("b", 0.1, family="lines")]
    stored = {"whole": [row_of("a", 0.6), row_of("b", 0.6)], "part": [row_of("a", 0.9)]}
    stored["other"] = [row_of("c", 1.0)]
    fields = benchmark_page._fields(own, {name: {"tasks": x} for name, x in stored.items()})
    assert list(map(list, fields)) == [["whole", "this run"], ["part", "whole", "this run"]]
    assert [row[1] for row in benchmark_page.standing_rows(fields[1])[1:]] == [
        "0.90",
        "0.60",
        "0.50",
    ]


def test_standings_from_several_machines_are_merged_by_task(tmp_path):
    standings.store(tmp_path / "all", 2, "tom", [row_of("table-12", 0.1), row_of("pasture", 0.2)])
    for name in ("pasture", "table-24"):
        standings.store(tmp_path / "parts" / name, 2, "tom", [row_of(name, 0.5)])
    standings.main({"merge": tmp_path / "parts", "store": tmp_path / "all"})
    rows = json.loads((tmp_path / "all" / "suite-2" / "tom.json").read_text())["tasks"]
    scores = [(row["task"], row["score"]) for row in rows]
    assert scores == [("table-12", 0.1), ("table-24", 0.5), ("pasture", 0.5)]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tasks": "pastur"}, "Did you mean 'pasture'"),
        ({"suite": 3}, "from 1 to 2"),
        ({"suite": 2, "tasks": "corridor"}, "'corridor' is not known"),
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
    summary = scoring.summary(rows)
    results = {"method": "<b>:make", "suite": 1, "tasks": rows, "summary": summary}
    page = benchmark_page.render(results, {})
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
