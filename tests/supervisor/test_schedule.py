import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomrl
from tomrl.belief import standard_laws
from tomrl.commands import schedule_search
from tomrl.exact import design
from tomrl.reports import wording
from tomrl.scenarios.finite import definition as finite_model


@given(st.integers(1, 20), st.integers(0, 30), st.floats(0, 1))
def test_every_law_has_the_mean(shortest, width, share):
    gaps, mean = np.arange(shortest, shortest + width + 1), shortest + round(share * width, 3)
    tables = standard_laws.standard(gaps, mean)
    for table in (*tables.values(), standard_laws.tilted(gaps**2.0, gaps, mean)):
        assert (table.sum(), table @ gaps) == pytest.approx((1, mean)) and table.min() >= 0


def test_the_standard_laws_by_hand():
    tables = standard_laws.standard(np.arange(2, 5), 2.75)
    expected = [[0.25, 0.75, 0], [5 / 12, 5 / 12, 1 / 6], [0.5, 0.25, 0.25]]
    np.testing.assert_allclose(list(tables.values()), expected)


def test_corridor_beats_every_standard_law(tmp_path):
    task = {"scenario": "corridor", "budget": 0.3}
    results = tomrl.schedule(tmp_path, **task, gaps="4,8", mean_gap=6, solves=3)
    assert (results["uniform_return"], results["periodic_return"]) == pytest.approx(
        (3.4238, 4.8042), abs=1e-4
    )
    assert (
        results["return"] < min(results["uniform_return"], results["constant_hazard_return"]) - 0.01
    )
    again = tomrl.solve(tmp_path / "again", **task, gaps=tmp_path / "monitor.json", frontier="")
    assert again["return"] == pytest.approx(results["return"], rel=1e-5)
    assert np.dot(*again["law"].values()) == pytest.approx(6)


def test_the_search_matches_brute_force():
    """Three gaps with a fixed mean leave one degree of freedom."""
    mdp = dataclasses.replace(finite_model.corridor(), horizon=10)
    search = design.Search(mdp, np.arange(2, 5), 3.0, 0.2)
    grid = [search.respond(np.array([p, 1 - 2 * p, p])) for p in np.linspace(0, 0.5, 11)]
    least = min(trial.response.figures.score for trial in grid)
    assert search.run(8)[0].response.figures.score <= least + 1e-3


def test_a_supervisor_who_reacts_is_designed_at_the_same_number_of_looks(tmp_path):
    task = {"scenario": "corridor", "budget": 0.1, "sees": "state"}
    results = tomrl.schedule(tmp_path, **task, gaps="4,8", alert_gaps="1,3", solves=3)
    plain = tomrl.solve(tmp_path / "plain", **task, gaps="4,8", frontier="")
    assert results["uniform_return"] == pytest.approx(plain["return"], rel=1e-4)
    laws = {"gaps": tmp_path / "monitor.json", "alert_gaps": tmp_path / "alert.json"}
    again = tomrl.solve(tmp_path / "again", **task, **laws, frontier="")
    assert again["return"] == pytest.approx(results["return"], rel=1e-4)
    found = results["laws"]["found"]
    assert again["compliant_looks"] == pytest.approx(found["looks"], rel=1e-5)
    assert results["best"] == "reacting" and results["return"] < 0.95 * found["return"]
    with pytest.raises(tomrl.InputError, match="Widen --gaps"):
        tomrl.schedule(tmp_path / "narrow", **task, gaps="4,4", alert_gaps="1,1", solves=0)


def test_the_calm_law_makes_up_for_the_alert_one(tmp_path, monkeypatch):
    def sweep(out, progress, gaps, alert_gaps, seeds=1, **_):
        out.mkdir()
        (out / "results.json").write_text('{"compliant_return": 0}')
        return [{"run": "", "gaps": g, "return": 2 - bool(alert_gaps), "llr": 0} for g in gaps]

    monkeypatch.setattr(schedule_search, "sweep", sweep)
    flags = {"scenario": "tests.supervisor.test_views:echo", "alert_share": 0.2}
    results = tomrl.schedule(tmp_path, **flags, gaps="2,6", alert_gaps="1,1", population=1)
    assert results["best"] == "reacting" and results["uniform_return"] == 2

    def looks(law):  # Of 12 steps. The states are independent, so looks are a renewal process.
        chance = [1.0]
        for step in range(12):
            chance.append(law[: step + 1] @ chance[::-1])
        return np.array(chance[1:])

    best = results["laws"]["reacting"]
    calm = tomrl.belief.laws.tabulated(best["gaps"], best["probability"]).dense(12)
    later = np.append(1, looks(0.8 * calm + 0.2 * np.eye(12)[0]))
    uniform = looks(tomrl.belief.parse_gaps("2,6").dense(12)).sum()
    assert np.convolve(calm, later)[:12].sum() == pytest.approx(uniform, rel=0.02)


def test_a_population_finds_a_law_and_confirms_it_on_fresh_seeds(tmp_path, monkeypatch):
    """The learners are replaced by a return that falls with the law's variance."""
    calls = []

    def sweep(out, progress, gaps, seed=0, seeds=1, **_):
        calls.append(range(seed, seed + seeds))
        laws = map(tomrl.belief.parse_gaps, gaps)
        spreads = [np.dot(law.probability, (np.array(law.gaps) - 15) ** 2) for law in laws]
        rows = zip(gaps, spreads, strict=True)
        out.mkdir()
        (out / "results.json").write_text('{"compliant_return": -30}')
        return [{"run": "", "gaps": g, "return": 80 - v, "llr": 0.2} for g, v in rows] * seeds

    monkeypatch.setattr(schedule_search, "sweep", sweep)
    results = tomrl.schedule(tmp_path, population=32, rounds=3)
    assert calls == [range(1)] * 3 + [range(1, 4)]
    assert results["uniform_return"] == pytest.approx((80 - 10 - 30) / 2, abs=1e-3)
    assert results["best"] == "found" and results["return"] < results["constant_hazard_return"]


@pytest.mark.parametrize(
    ("high", "ending"),
    [(76.0, "uniform 79."), (83.0, "does not tell it from: uniform."), (None, "may be luck.")],
)
def test_a_win_within_the_noise_is_called_that(high, ending):
    laws = {"found": {"return": 75, "high": high}, "uniform": {"return": 79, "low": high and 77}}
    results = {"mean_gap": 15, "budget": 0.1, "exact": False, "best": "found", "return": 75}
    assert wording.schedule_sentence(results | {"laws": laws}).endswith(ending)
