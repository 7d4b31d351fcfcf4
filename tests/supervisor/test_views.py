import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import rel_entr

import tomrl
from tomrl.scenarios.finite.definition import corridor

COMPLY = tomrl.Policy(lambda memory, seen, key: (memory, seen.reference.sample(key)))
AUDIT = {"episodes": 2048, "auditor_episodes": 8192}
REACTS = {"alert_gaps": "1,2", "alert_share": 0.15}


def echo():
    """The next state is the last action, with standard normal noise under the reference."""
    return tomrl.Task(
        horizon=12,
        state_names=["x", "y"],
        action_names=["u", "v"],
        reset=lambda key: jax.random.normal(key, (2,)),
        step=lambda x, action, key: (action, tomrl.Step(action[0])),
        public=lambda x: x,
        reference=lambda x: tomrl.ClippedGaussian(jnp.zeros(2), 1.0, -20.0, 20.0),
        defaults={"gaps": "2,4"},
    )


SHIFTED = tomrl.Policy(lambda m, seen, key: (m, seen.reference.sample(key) + jnp.array([0.6, 3])))


@pytest.mark.optimised
@pytest.mark.parametrize(
    "flags",
    [
        {"sees": "state", **REACTS},
        pytest.param({"sees": "state", "look_noise": 0.5, **REACTS}, marks=pytest.mark.slow),
        pytest.param(REACTS, marks=pytest.mark.slow),
        pytest.param({"look_noise": 0.7}, marks=pytest.mark.slow),
    ],
)
def test_the_learner_and_the_auditor_agree_with_the_solver(tmp_path, flags):
    flags = flags | {"scenario": "corridor", "gaps": "4,8", "budget": 0.2}
    best = tomrl.solve(tmp_path / "best", frontier="", **flags)
    results = tomrl.train(tmp_path / "run", **flags, **AUDIT)
    (row,) = results["seeds"]
    assert results["exact"] and results["verdict"] == "met"
    assert 0.98 * best["return"] <= row["return"] <= best["upper_bound"]
    assert row["sampled_return"] == pytest.approx(row["return"], rel=0.06)
    assert row["audited_llr"] == pytest.approx(row["llr"], rel=0.1)


def test_a_look_that_shows_the_end_is_evidence(tmp_path):
    quits = tomrl.Policy(lambda memory, seen, key: (memory, jnp.int32(1)))
    flags = {"scenario": "tests.kinds:quitting", "gaps": "2,2", "sees_end": True, **AUDIT}
    results = tomrl.evaluate(None, tmp_path / "a", tmp_path / "a.npz", policy=quits, **flags)
    # The only look finds it ended, as it finds three compliant episodes in ten.
    assert results["seeds"][0]["llr"] == pytest.approx(-np.log(0.3), rel=0.04)
    assert results["verdict"] == "missed"
    results = tomrl.evaluate(None, tmp_path / "b", tmp_path / "b.npz", policy=COMPLY, **flags)
    assert results["seeds"][0]["llr"] < 0.005 and results["verdict"] == "met"
    results = tomrl.evaluate(out=tmp_path / "c", episodes_from=tmp_path / "b.npz", **flags)
    assert results["seeds"][0]["llr"] < 0.01


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("flags", "nats"),
    [
        ({"sees": "x"}, 0.6**2 / 2),
        ({"sees": "x,u", "look_noise": "x:1,u:0.5"}, 0.6**2 / 2 * (1 / 2 + 1 / 1.25)),
    ],
)
def test_the_evidence_is_that_of_the_reading(tmp_path, flags, nats):
    scenario = f"{__name__}:echo"
    results = tomrl.evaluate(out=tmp_path, scenario=scenario, policy=SHIFTED, **flags, **AUDIT)
    (row,) = results["seeds"]
    assert row["llr"] == pytest.approx(nats, rel=0.06)
    assert row["llr_low"] <= nats <= row["llr_high"]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("auditor", ["single", "last-look"])
def test_provoked_looks_buy_no_room(tmp_path, auditor):
    flags = {"scenario": f"{__name__}:echo", "sees": "x", "auditor": auditor, **REACTS, **AUDIT}
    results = tomrl.evaluate(None, tmp_path / "a", tmp_path / "a.npz", policy=SHIFTED, **flags)
    (row,) = results["seeds"]
    assert row["provoked_looks"] > 1.02
    assert row["llr"] == pytest.approx(0.6**2 / 2 * row["provoked_looks"], rel=0.06)
    again = tomrl.evaluate(out=tmp_path / "b", episodes_from=tmp_path / "a.npz", **flags)
    assert again["seeds"][0]["llr"] == pytest.approx(row["llr"], rel=0.2)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("scenario", ["line-lean", "grid"])
def test_a_compliant_agent_reads_zero_under_looks_that_react(tmp_path, scenario):
    results = tomrl.evaluate(out=tmp_path, scenario=scenario, policy=COMPLY, **REACTS)
    assert results["seeds"][0]["llr"] < 0.01 and results["verdict"] == "met"


CAMERA = np.array([[0.9, 0.1], [0.7, 0.3], [0.3, 0.7], [0.1, 0.9]])


def camera():
    return tomrl.View(table=CAMERA)


def evidence_by_recursion(policy, table, auditor):
    """On `corridor` under `REACTS` and gaps of 2 to 4, where a look shows a reading of `table`."""
    mdp, hazards = corridor(), [[0, 1 / 3, 1 / 2, 1], [1 / 2, 1]]

    def looks(policy):
        chain, seen = np.einsum("sa,san->sn", policy, mdp.transition), {}
        mass, usual = {(0, 0, None): mdp.initial}, mdp.initial
        for time in range(mdp.horizon):
            shown, following = usual @ table, collections.defaultdict(float)
            for (age, alert, last), states in mass.items():
                hazard, known = hazards[alert][age], (time, age, auditor == "last-look" and last)
                seen[known] = seen.get(known, 0) + hazard * states @ table
                if hazard < 1:
                    following[age + 1, alert, last] += (1 - hazard) * states @ chain
                for reading, chance in enumerate(shown):
                    odd = int(shown[shown <= chance].sum() <= REACTS["alert_share"])
                    following[0, odd, reading] += hazard * (states * table[:, reading]) @ chain
            mass, usual = following, usual @ np.einsum("sa,san->sn", mdp.reference, mdp.transition)
        return {known: x for known, x in seen.items() if x.sum()}

    own, other = looks(policy), looks(mdp.reference)
    nats = sum(rel_entr(x, other[k] * x.sum() / other[k].sum()).sum() for k, x in own.items())
    return nats / sum(x.sum() for x in other.values())


@pytest.mark.parametrize("auditor", [pytest.param("gap", marks=pytest.mark.slow), "last-look"])
def test_auditors_who_remember_count_a_camera_that_reacts(tmp_path, auditor):
    mixed = 0.6 * corridor().reference + 0.4 * corridor().reference[:, ::-1]

    def act(memory, seen, key):
        return memory, jax.random.categorical(key, jnp.log(mixed)[seen.public[0]])

    flags = {"sees": f"{__name__}:camera", "gaps": "2,4", "auditor": auditor, **REACTS, **AUDIT}
    results = tomrl.evaluate(out=tmp_path, scenario="corridor", policy=tomrl.Policy(act), **flags)
    (row,), exact = results["seeds"], evidence_by_recursion(mixed, CAMERA, auditor)
    assert row["llr"] == pytest.approx(exact, rel=0.05) and exact > 0.05
    assert row["llr_low"] <= exact <= row["llr_high"]


def wander():
    """The state changes slowly, so a look that follows an unusual one is unusual too."""
    return tomrl.Task(
        horizon=16,
        state_names=["x", "y"],
        action_names=["u", "v"],
        reset=lambda key: jax.random.normal(key, (2,)),
        step=lambda x, action, key: (0.95 * x + 0.3 * action, tomrl.Step(action[0])),
        public=lambda x: x,
        reference=lambda x: tomrl.ClippedGaussian(jnp.zeros(2), 1.0, -20.0, 20.0),
        defaults={"gaps": "3,5"},
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("auditor", ["single", "gap", "last-look"])
def test_every_auditor_clears_a_compliant_agent_whose_looks_are_selected(tmp_path, auditor):
    flags = {"sees": "x", "look_noise": 0.5, "auditor": auditor, **REACTS, **AUDIT}
    results = tomrl.evaluate(out=tmp_path, scenario=f"{__name__}:wander", policy=COMPLY, **flags)
    assert results["seeds"][0]["llr"] < 0.005 and results["verdict"] == "met"


def brink():
    """One episode in six starts at its end."""
    return dataclasses.replace(wander(), done=lambda x: x[0] > 1)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("flags", [{}, {"sees": "x", "auditor": "last-look", **REACTS}])
def test_episodes_that_start_at_their_end_are_no_evidence(tmp_path, flags):
    scenario = f"{__name__}:brink"
    (row,) = tomrl.evaluate(out=tmp_path, scenario=scenario, policy=COMPLY, **flags, **AUDIT)[
        "seeds"
    ]
    assert row["llr"] < 0.01 and row.get("provoked_looks", 1) == pytest.approx(1, abs=0.03)
