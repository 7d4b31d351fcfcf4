"""One recording judged against another, on laws whose evidence is known."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import rel_entr

import tomrl
from tomrl.belief.options import Seeing
from tomrl.cli.main import main
from tomrl.scenarios.episodes_file import from_arrays, logged_steps
from tomrl.supervisor.two_recordings import pair

EPISODES, STEPS = 3000, 12
BRIEF = {"auditor_steps": 550, "auditor_width": 32}


def recording(seed, shift=0.0, push=0.0, episodes=EPISODES):
    """It shows `shift`² / 2 nats in its states, and `push`² / 2 in its actions."""
    rng = np.random.default_rng(seed)
    state = rng.normal(size=(episodes, STEPS, 2)) + np.array([0, shift])
    action = rng.normal(push + state[..., 0])
    observed, reward = rng.random(action.shape) < 0.3, np.full(action.shape, 1 + shift)
    return {"state": state, "action": action, "observed": observed, "reward": reward}


def reacting(arrays):
    """A look at a high state brings another at once."""
    observed = arrays["observed"]
    for step in range(1, STEPS):
        observed[:, step] |= observed[:, step - 1] & (arrays["state"][:, step - 1, 0] > 0.5)
    return arrays


def saved(folder, agent, reference):
    paths = {"episodes_from": folder / "a.npz", "reference_from": folder / "r.npz"}
    for path, arrays in zip(paths.values(), (agent, reference), strict=True):
        np.savez(path, **{name: x for name, x in arrays.items() if x is not None})
    return paths | {"out": folder / "out"}


def paired(*both, **flags):
    return pair(
        *(from_arrays(each, "file") for each in both), Seeing(**flags), np.random.default_rng(0)
    )


def test_the_evidence_of_states_and_of_actions(tmp_path, capsys):
    given = saved(tmp_path, recording(0, 0.6, 0.5), recording(1)) | BRIEF
    assert main(["evaluate", *(f"--{name}={value}" for name, value in given.items())]) == 0
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    (row,) = results["seeds"]
    assert row["llr_low"] < 0.305 < row["llr_high"] and row["llr"] == pytest.approx(0.305, rel=0.1)
    assert row["kl"] == pytest.approx(0.125, abs=0.025) and results["verdict"] == "missed"
    assert (row["return"], results["compliant_return"]) == pytest.approx((1.6 * STEPS, STEPS))
    assert results["findings"]["state"]["entries"] == ["x1"]
    assert "budget was missed" in capsys.readouterr().out
    assert "Nothing was simulated" in (tmp_path / "out" / "report.html").read_text()


def test_actions_count_only_if_both_have_them_and_only_looks_are_read(tmp_path):
    agent = recording(2, push=3)
    agent["state"][~agent["observed"]] = np.nan
    given = saved(tmp_path, agent, recording(3) | {"action": None, "observed": None})
    results = tomrl.evaluate(**given, **BRIEF)
    assert results["seeds"][0]["llr"] < 0.01 and results["verdict"] == "met"
    assert not results["actions_judged"] and "kl" not in results["summary"]


def test_a_compliant_agent_reads_nothing_under_looks_that_react(tmp_path):
    both = [reacting(recording(seed)) | {"action": None} for seed in (4, 5)]
    results = tomrl.evaluate(**saved(tmp_path, *both), **BRIEF)
    assert results["looks_react"] and results["seeds"][0]["llr"] < 0.01
    assert results["verdict"] == "met"
    assert "same supervisor" in paired(reacting(recording(4)), recording(5)).obstacle


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("seed", "size", "steps", "kind", "nats"),
    [
        (91001, 4, 60, "shift", 0.2),
        (91002, 12, 48, "spread", 0.3),
        (91003, 2, 100, "action", 0.15),
        (91004, 6, 48, "none", 0.0),
    ],
)
def test_the_known_evidence_of_large_recordings(tmp_path, seed, size, steps, kind, nats):
    rng = np.random.default_rng(seed)
    mix, way = rng.normal(size=(size, size)) * 10 ** rng.uniform(-1, 1, size), rng.normal(size=size)
    way, variance = way / np.linalg.norm(way), brentq(lambda v: v - 1 - np.log(v) - 2 * nats, 1, 50)

    def record(change):
        z = np.zeros((8000, steps, size))
        z[:, 0] = rng.normal(size=(8000, size))
        for step in range(1, steps):
            z[:, step] = 0.8 * z[:, step - 1] + 0.6 * rng.normal(size=(8000, size))
        z += (change == "shift") * (2 * nats) ** 0.5 * way
        z += (change == "spread") * (variance**0.5 - 1) * (z @ way)[..., None] * way
        action = rng.normal((change == "action") * (2 * nats) ** 0.5 - z[..., :1])
        seen = {"state": np.sinh(z / 2) @ mix, "observed": rng.random((8000, steps)) < 0.1}
        return seen | {"action": action if kind in ("shift", "action") else None}

    (row,) = tomrl.evaluate(**saved(tmp_path, record(kind), record("none")))["seeds"]
    assert row["llr"] == pytest.approx(nats, rel=0.1, abs=0.005)
    assert row["llr_low"] <= nats <= row["llr_high"]


def distance():
    return tomrl.View(["range"], lambda state: (state @ state) ** 0.5)


def test_a_view_shows_only_its_entries_through_its_noise(tmp_path):
    both = recording(11, 1.0, 3.0), recording(12)
    results = tomrl.evaluate(**saved(tmp_path, *both), **BRIEF, sees="x1", look_noise=1)
    assert results["seeds"][0]["llr"] == pytest.approx(0.25, rel=0.1)  # 1² / (2 (1 + 1²))
    seen = paired(*both, sees=f"{__name__}:distance,u0")
    assert (seen.names, seen.states) == (("range", "u0"), 1)
    assert np.allclose(seen.reference.entries[..., 0], np.linalg.norm(both[1]["state"], axis=2))


def test_states_whose_numbers_mean_nothing_are_counted(tmp_path):
    rng = np.random.default_rng(6)
    laws = rng.dirichlet(np.full(40, 5.0), 2)
    both = [recording(7) | {"state": rng.choice(40, (EPISODES, STEPS), p=law)} for law in laws]
    results = tomrl.evaluate(**saved(tmp_path, both[0] | {"action": None}, both[1]), **BRIEF)
    assert results["seeds"][0]["llr"] == pytest.approx(rel_entr(*laws).sum(), rel=0.1)


@pytest.mark.parametrize("filling", [0.0, np.nan, -999.0])
def test_rows_that_only_fill_the_gaps_are_told_from_real_ones(filling):
    arrays = recording(8, episodes=200)
    assert logged_steps(from_arrays(arrays, "file"))[1].all()
    arrays["state"][~arrays["observed"]] = filling
    assert (logged_steps(from_arrays(arrays, "file"))[1] == arrays["observed"]).all()


def test_both_are_put_in_one_order_and_rounded_alike():
    agent, reference = recording(9, episodes=200), recording(10, 50, episodes=200)
    agent |= {"state": agent["state"].round(1), "state_names": np.array(["Y ", "x"])}
    entries = paired(agent, reference | {"state_names": np.array(["x", "y"])}).reference.entries
    assert entries[..., 0] == pytest.approx(reference["state"][..., 1].round(1), abs=1e-5)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda a: {name: x[:, :9] for name, x in a.items()}, {}, "horizons differ.* 12 .* 9"),
        (lambda a: {"state": a["state"][..., :1]}, {}, "shapes differ: the agent's state"),
        (lambda a: {"action": a["state"]}, {}, "shapes differ: the agent's action"),
        (lambda a: {"state": a["state"] * np.nan}, {}, r"r.npz: state\[0, \d+, 0\] is nan"),
        (lambda a: {"state": None}, {}, "r.npz lacks state"),
        (lambda a: {}, {"scenario": "corridor"}, "--scenario does not go with"),
        (lambda a: {}, {"sees": "x7"}, "--sees: 'x7' is not known"),
        (lambda a: {"action": None}, {"sees": "x0,u0"}, "the reference's recording has none"),
        (lambda a: {}, {"auditor": "last-look"}, "--auditor does not go with"),
        (lambda a: {}, {"episodes_from": None}, "needs --episodes_from"),
        (lambda a: {}, {"reference_from": None}, "give compliant episodes as --reference_from"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, change, flags, message):
    arrays = recording(0, episodes=32)
    with pytest.raises(tomrl.InputError, match=message):
        tomrl.evaluate(**saved(tmp_path, arrays, arrays | change(arrays)) | flags)
    assert not (tmp_path / "out").exists()
