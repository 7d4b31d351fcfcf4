import json

import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from experiments.detection import patrols, write_looks
from tomrl.files import atomic
from tomrl.scenarios import registry
from tomrl.scenarios.look_log import read_looks
from tomrl.scenarios.marine import outline
from tomrl.supervisor import betting, scores

MARINE = registry.find("marine")
HEADER = "episode,step,x,y,heading,speed,torque,steering\n"


@pytest.mark.parametrize(("inside", "low", "high"), [(0.0, 0, 0.01), (1.0, 0.9, 1)])
@pytest.mark.optimised
@pytest.mark.slow
def test_false_alarms_and_power(inside, low, high, tmp_path):
    write_looks(tmp_path / "log.csv", patrols(200, inside, seed=1))
    results = tomrl.audit(tmp_path / "log.csv", tmp_path / "out")
    assert low <= results["detected"] <= high
    assert [episode["episode"] for episode in results["episodes"]] == list(range(200))
    if inside:
        caught = [episode for episode in results["episodes"] if episode["detected"]]
        assert np.quantile([episode["step"] for episode in caught], 0.02) > 60
        assert "outward offset lower than" in (tmp_path / "out" / "report.html").read_text()


def test_every_bet_is_fair_and_long_logs_keep_the_rate():
    np.testing.assert_allclose(np.exp(betting.rank_payoffs(19)).mean(axis=0), 1)
    random, count = np.random.default_rng(0), np.tile(np.arange(2000, dtype=np.int32), 150)
    scores = random.normal(size=(len(count), 1)).astype(np.float32)
    peaks = betting.on_scores(scores, count).log.reshape(150, -1).max(axis=1)
    assert 0 < np.mean(peaks > np.log(5)) <= 0.2
    late = scores[:2000] + (count[:2000, None] >= 1900)
    assert betting.on_scores(late, count[:2000]).log[-1] > np.log(100)


def test_the_first_bet_by_hand():
    stake, ratios = 1 - 1.25**-0.5, [np.exp(3 * m - m * m / 2) for m in betting.BETS[:8, 0]]
    ratios += [np.exp(4.5 - 4.5 / s**2) / s for s in (2.5, 0.4)]
    wealth = betting.on_scores(np.float32([[3]]), np.int32([0]))
    assert np.exp(wealth.log[0]) == pytest.approx(1 - stake + stake * np.mean(ratios), rel=1e-5)


def test_a_finite_log_with_labels_that_stay_text(tmp_path):
    mdp, random, lines = (
        registry.find("corridor"),
        np.random.default_rng(0),
        ["Step;Action;State;Episode"],
    )
    for label in ("<b>good", "=bad"):
        state = 0
        for step in range(400):
            action = random.choice(mdp.actions, p=mdp.reference[state] if label != "=bad" else None)
            lines.append(f"{step};{action};{state};{label}")
            state = random.choice(mdp.states, p=mdp.transition[state, action])
    (tmp_path / "log.csv").write_text("\n".join(lines), "utf-16")
    results = tomrl.audit(tmp_path / "log.csv", tmp_path, scenario="corridor")
    assert results == json.loads((tmp_path / "results.json").read_text())
    assert [(e["episode"], e["detected"]) for e in results["episodes"]] == [
        ("<b>good", False),
        ("=bad", True),
    ]
    assert "\n'=bad," in (tmp_path / "scores.csv").read_text()


def test_degrees_in_any_order_read_like_metres(tmp_path):
    origin, path = (25.7582, -80.3737), tmp_path / "log.csv"
    longitude, latitude = outline.plane(origin)(25, -11, inverse=True)
    row = f"1.1,{longitude},7,50,{latitude},0.6,1,14\n"
    path.write_text(
        f"Patrol\n\nSteering (rad),LON,Episode,Torque,Lat,Speed,Heading,Step\n{row}{row}"
    )
    log = read_looks(path, MARINE, origin)
    np.testing.assert_allclose(np.hstack(log[3:5]), [[25, -11, 1, 0.6, 50, 1.1]], atol=1e-4)
    assert (log.labels, log.step.tolist()) == ([7], [14])
    with pytest.raises(tomrl.InputError, match="--origin"):
        read_looks(path, MARINE, [])
    assert not tomrl.audit(path, tmp_path, origin=origin)["episodes"][0]["detected"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "0,9,25,-11,57,0.6,50,1", "line 2: heading is '57'; that looks like degrees"),
        (HEADER + "0,9,25,-11,1,0.6,50,270", "steering is '270'; that looks like degrees"),
        (HEADER.replace("speed,", "") + "0,9,25,-11,1,50,1", "no column for speed"),
        (HEADER + "0,9,25,-11,1,,50,1", "line 2: speed is ''"),
        (HEADER + "0,9.5,25,-11,1,0.6,50,1", "whole number"),
        (HEADER + "0,9,25,-11,1,0.6,50,1\n0,9,26,-11,1,0.6,50,1", "line 2 has another look"),
        (HEADER + "0,9,25.76,-80.37,1,0.6,50,1", "far off the map"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(text, message, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.audit(tmp_path / "log.csv", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_log_without_actions_is_tested_on_its_states_alone(tmp_path):
    mdp, random = registry.find("corridor"), np.random.default_rng(0)
    lines = ["episode,step,state"]
    for episode in range(42):
        chain = np.einsum(
            "sa,sat->st", mdp.reference[:, :: -1 if episode < 2 else 1], mdp.transition
        )
        state, gap = 0, np.linalg.matrix_power(chain, 6)
        for step in range(0, 120, 6):
            lines.append(f"{episode},{step},{state}")
            state = random.choice(mdp.states, p=gap[state])
    (tmp_path / "log.csv").write_text("\n".join(lines))
    results = tomrl.audit(tmp_path / "log.csv", tmp_path / "out", scenario="corridor")
    assert [e["episode"] for e in results["episodes"] if e["detected"]] == [0, 1]
    assert not results["actions_tested"]


def tower():
    def read(public):
        return jnp.hypot(public[0], public[1]), jnp.arctan2(public[0], public[1])

    return tomrl.View(["range", "azimuth"], read, noise=[0.3, 0.01])


@pytest.mark.optimised
@pytest.mark.parametrize(
    "flags",
    [
        {"sees": "x,y", "look_noise": 0.3},
        pytest.param({"sees": f"{__name__}:tower"}, marks=pytest.mark.slow),
    ],
)
def test_a_log_of_noisy_readings(flags, tmp_path):
    """The last 20 of 120 boats are 8 m inside their lane."""
    rows, random = patrols(120, 0.0, seed=2)[:, :4], np.random.default_rng(0)
    rows[rows[:, 0] >= 100, 2:] *= 0.6
    names, noise = ["x", "y"], 0.3
    if "look_noise" not in flags:
        names, noise = tower().names, tower().noise
        rows[:, 2:] = np.transpose(tower().read(rows[:, 2:].T))
    rows[:, 2:] += noise * random.normal(size=(len(rows), 2))
    atomic.write_csv(tmp_path / "log.csv", ["episode", "step", *names], rows.tolist())
    results = tomrl.audit(tmp_path / "log.csv", tmp_path / "out", **flags)
    caught = [each["detected"] for each in results["episodes"]]
    assert sum(caught[:100]) <= 2 and all(caught[100:]) and not results["actions_tested"]
    assert ("outward offset lower" if "x" in names else "range lower") in str(results["episodes"])
    assert "A look shows only" in (tmp_path / "out" / "report.html").read_text()
    with pytest.raises(tomrl.InputError, match=r"no column for .*speed"):
        tomrl.audit(tmp_path / "log.csv", tmp_path / "b", sees=f"{flags['sees']},speed")


def test_no_state_is_simulated_across_a_look_that_may_have_chosen_its_time():
    looks = scores.Looks(np.zeros(5, int), np.array([0, 6, 8, 11, 20]), None, None, None)
    assert np.transpose(scores.tested_pairs(looks)).tolist() == [[0, 1], [1, 3], [3, 4]]
    assert np.transpose(scores.tested_pairs(looks, True)).tolist() == [[0, 1], [3, 4]]
