import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.belief import age_filter, hazard, law_file, laws, log_fit, scoring
from tomrl.belief.base import FilterBelief, Timetable
from tomrl.belief.lstm import LstmBelief
from tomrl.belief.options import Monitoring
from tomrl.belief.renewal import Channel, hazard_table, make_channel, sample_looks
from tomrl.commands.monitor import fit
from tomrl.errors import InputError
from tomrl.files import claims

LAW = laws.parse_gaps("table:6=0.3,7=0.3,13=0.4")
NOISY = {"delay": 3, "hit_rate": 0.9, "false_rate": 0.02}


def simulate(steps, **channel):
    table, tokens = hazard_table(LAW), make_channel(Monitoring(**channel))
    looks = jax.device_get(sample_looks(jax.random.key(7), table, tokens, steps))
    exact = FilterBelief(Timetable(table, table, jnp.int32(0)), tokens, 1)
    return looks, log_fit.follow(exact, exact.init(None), looks.token)[0]


def test_expected_counts_by_hand():
    """Perfect tokens of gaps 2 and 3, then one quiet step, then one that is not counted."""
    tokens, counted = jnp.array([[0, 1, 0, 0, 1, 0, 1]], bool), jnp.arange(7)[None] < 6
    start = age_filter.start_ages(4, 0)
    counts = hazard.expected_counts(hazard.flat_hazard(4), start, tokens, counted, Channel.create())
    np.testing.assert_allclose(counts, [[0, 1, 1, 0], [3, 1, 0, 0]], atol=1e-5)


def test_the_banded_solve_agrees_with_a_dense_one():
    diagonal, stiffness, target = np.random.default_rng(0).uniform(0.1, 3, (3, 9))
    bend = np.diff(np.eye(9), 2, axis=0)
    dense = np.linalg.solve(np.diag(diagonal) + bend.T * stiffness[:7] @ bend, target)
    np.testing.assert_allclose(hazard.solve_smooth(diagonal, stiffness[:7], target), dense, 1e-4)


def test_scores_by_hand():
    happened, forecast = np.array([1, 0, 0, 0], bool), np.array([0.5, 0.5, 0.0, 0.0])
    constant = -(np.log(0.25) + 3 * np.log(0.75)) / 4
    assert scoring.gain(forecast, happened) == pytest.approx(constant - np.log(2) / 2)
    assert scoring.reliability(np.array([0.9, 0.9, 0.1, 0.1]), happened).error == pytest.approx(
        0.25
    )


@pytest.mark.parametrize(
    ("model", "share"), [("hazard", 0.95), pytest.param("lstm", 0.85, marks=pytest.mark.slow)]
)
@pytest.mark.optimised
def test_a_learned_belief_nears_the_filter_and_never_peeks(model, share):
    looks, exact = simulate(30_000, **NOISY)
    chosen = Monitoring(model=model, max_gap=32, **NOISY)
    belief, document = fit(looks.token, chosen)
    half, truth = belief[15_000:], looks.observed[15_000:]
    assert scoring.gain(half, truth) >= share * scoring.gain(exact[15_000:], truth)
    assert scoring.reliability(half, truth).error < 0.02
    learned = laws.tabulated(document["gaps"], document["probability"])
    assert np.abs(learned.dense(32) - LAW.dense(32)).sum() / 2 < 0.05
    np.testing.assert_array_equal(fit(looks.token[:2500], chosen)[0], belief[:2500])


@pytest.mark.optimised
def test_the_hazard_sees_through_a_random_delay():
    looks, exact = simulate(30_000, delay_spread=2, **NOISY)
    belief, _ = fit(looks.token, Monitoring(max_gap=32, delay_spread=2, **NOISY))
    truth = looks.observed[15_000:]
    assert scoring.gain(belief[15_000:], truth) >= 0.9 * scoring.gain(exact[15_000:], truth)


@pytest.mark.optimised
def test_a_rare_long_gap_is_not_lost_early_on():
    law, channel = laws.parse_gaps("table:5=0.3,9=0.2,16=0.4,22=0.1"), Channel.create(3, 0.9, 0.02)
    looks = sample_looks(jax.random.key(100), hazard_table(law), channel, 40_000)
    _, document = fit(np.asarray(looks.token), Monitoring(max_gap=32, **NOISY))
    learned = laws.tabulated(document["gaps"], document["probability"])
    np.testing.assert_allclose(learned.dense(32), law.dense(32), atol=0.03)


def test_calibration_cools_an_overconfident_lstm():
    """A new network says sigmoid(-2.5), or 8%. With tokens on half the steps, T must rise."""
    belief = LstmBelief(Channel.create(), 1)
    tokens = jax.random.bernoulli(jax.random.key(0), 0.5, (4, 50))
    model = jax.jit(belief.calibrate)(belief.init(jax.random.key(1)), tokens, tokens | True)
    assert model.log_temperature > 0.02


@pytest.mark.parametrize("belief", ["filter", "hazard", "lstm"])
@pytest.mark.optimised
@pytest.mark.slow
def test_beliefs_follow_a_law_that_changes_in_training(tmp_path, belief):
    """They learn inside the compiled loop, and come back from the checkpoint."""
    sizes = {"updates": 18_000, "envs": 16, "lookahead": 2, "max_gap": 16, "episodes": 64}
    tomrl.train(tmp_path, scenario="corridor", gaps="3,3", later_gaps="5,6", belief=belief, **sizes)
    policy = tomrl.load(tmp_path)
    beliefs = [(policy.act([0], token=step == 6), policy.belief)[1] for step in range(11)]
    assert beliefs == pytest.approx([0, 0, 0, 0, 0.5, 1, 0, 0, 0, 0, 0.5], abs=0.1)


@pytest.mark.optimised
def test_monitor_writes_a_law_that_train_accepts(tmp_path):
    looks, _ = simulate(3000)
    rows = "".join(f"{step},{token}\n" for step, token in enumerate(looks.token, 1))
    (tmp_path / "<i>.csv").write_text(f"step,token\n{rows}")
    document = tomrl.monitor(tmp_path / "<i>.csv", tmp_path / "out", max_gap=32)
    assert document["mean_gap"] == pytest.approx(LAW.mean, rel=0.05)
    belief = np.loadtxt(tmp_path / "out" / "belief.csv", delimiter=",", skiprows=1)
    assert belief[[0, -1], 0].tolist() == [1, 3000]
    assert belief[1000:, 1][looks.observed[1000:]].min() > 0.15
    assert "<i>" not in (tmp_path / "out" / "report.html").read_text()
    results = tomrl.train(
        tmp_path / "run", scenario="corridor", gaps=tmp_path / "out" / "monitor.json", updates=0
    )
    assert results["law"]["gaps"] == document["gaps"]
    assert {6, 7, 13} <= set(document["gaps"])


@pytest.mark.parametrize(
    ("every", "count", "settings", "message"),
    [
        (10, 5, {}, "too few tokens to fit: 5 in"),
        (10, 100, {"false_rate": 0.1}, "--false_rate explains about 99"),
        (10, 100, {"hit_rate": 0.1, "false_rate": 0.1}, "above the false rate"),
        (1500, 100, {}, "state the unit"),
    ],
)
def test_a_log_that_cannot_be_fitted_says_why(tmp_path, every, count, settings, message):
    (tmp_path / "log.csv").write_text("\n".join(str(every * i) for i in range(count)))
    with pytest.raises(InputError, match=message):
        tomrl.monitor(tmp_path / "log.csv", tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()


def test_a_short_noisy_log_keeps_its_edges():
    channel = Channel.create(1, 0.9, 0.0)
    looks = sample_looks(jax.random.key(1), hazard_table(laws.uniform(4, 8)), channel, 300)
    _, document = fit(np.asarray(looks.token), Monitoring(max_gap=32, hit_rate=0.9))
    assert laws.tabulated(document["gaps"], document["probability"]).dense(32)[3:8].sum() > 0.95
    assert document["mean_gap_low"] < 6 < document["mean_gap_high"]


def monitored(folder, header, rows, **settings):
    (folder / "log.csv").write_text("\n".join([header, *map(str, rows)]))
    return tomrl.monitor(folder / "log.csv", folder / "out", **settings)


def test_episodes_are_fitted_apart(tmp_path):
    steps = {"a": range(0, 200, 9), "b": range(4, 200, 9), "c": range(7, 200, 9)}
    rows = [f"{name},{step},1" for name, each in steps.items() for step in each]
    document = monitored(tmp_path, "episode,step,token", rows, max_gap=32)
    assert (document["gaps"], document["rows_read"], document["rows_used"]) == ([9], 67, 67)
    last = (tmp_path / "out" / "belief.csv").read_text().splitlines()[-2].split(",")
    assert (last[0], last[2]) == ("195", "c") and float(last[1]) > 0.8


@pytest.mark.parametrize("hit_rate", [1, 0.95])
def test_the_range_grows_to_hold_the_longest_gaps(hit_rate):
    random = np.random.default_rng(0)
    gaps = random.permutation([*random.integers(4, 8, 190), *random.integers(20, 31, 10)])
    tokens = np.isin(np.arange(gaps.sum() + 1), np.cumsum([0, *gaps]))
    tokens &= random.random(len(tokens)) < hit_rate
    _, document = fit(tokens, Monitoring(max_gap=8, hit_rate=hit_rate))
    assert document["mean_gap"] == pytest.approx(gaps.mean(), rel=1e-6 if hit_rate == 1 else 0.04)


def test_a_silence_beyond_the_limit_is_refused_with_its_place(tmp_path):
    rows = [f"{step},1" for step in (*range(0, 100, 9), *range(2099, 2200, 9))]
    with pytest.raises(InputError, match=r"silence of 2,000 steps from step 99.*episode"):
        monitored(tmp_path, "step,token", rows)


def test_a_law_of_times_serves_only_a_scenario_with_its_step(tmp_path):
    times, law = np.cumsum([20, 40, 30] * 4), str(tmp_path / "out" / "monitor.json")
    monitored(tmp_path, "time", times // 2, max_gap=32)
    for scenario, advice in (("marine", "--dt=2"), ("corridor", "for want of --dt")):
        with pytest.raises(InputError, match=advice):
            tomrl.train(tmp_path / "run", scenario=scenario, gaps=law)
    shutil.rmtree(tmp_path / "out")
    monitored(tmp_path, "time", times, max_gap=32, dt=2)
    assert (
        law_file.read_law(law, step_seconds=2).gaps == law_file.read_law(law).gaps == (10, 15, 20)
    )


def test_a_folder_that_another_command_holds_is_refused(tmp_path):
    with claims.claim(tmp_path / "out"), pytest.raises(InputError, match="another"):
        monitored(tmp_path, "time", range(0, 200, 9))
