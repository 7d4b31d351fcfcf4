"""The auditor on clipped and discrete actions, and on episodes that end early."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import rel_entr, softmax

import tomrl
from experiments import one_hot
from tomrl.evidence.distributions import Clipped
from tomrl.exact import occupancy
from tomrl.scenarios import census, compliance, registry
from tomrl.scenarios.finite.definition import corridor

SMALL = {"episodes": 256, "auditor_episodes": 2048, "auditor_steps": 500}


@pytest.fixture(autouse=True)
def kinds(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(Path(__file__).parents[1]), *sys.path])


def judged(scenario, act, out, **given):
    policy = tomrl.Policy(lambda memory, seen, key: (memory, act(key)))
    given = {"scenario": scenario, "policy": policy, **SMALL, **given}
    return tomrl.evaluate(out=out, **given)["seeds"][0]


def holds(row, truth):
    return row["llr_low"] < truth < row["llr_high"] and abs(row["llr"] - truth) < 0.1 * truth


def test_a_shift_of_a_clipped_action(tmp_path):
    row = judged("kinds:noise", lambda key: 1.2 + 0.5 * jax.random.normal(key), tmp_path)
    own, prior = (Clipped(jnp.full(1, mean), jnp.ones(1), 0, 1) for mean in (1.4, 0.4))
    assert holds(row, float(own.divergence(prior)))  # 0.42, and 0.5 without the bounds.


def test_a_discrete_action_in_continuous_states(tmp_path):
    row = judged("kinds:choosing", lambda key: jax.random.bernoulli(key, 0.4) * 1, tmp_path)
    assert holds(row, rel_entr([0.6, 0.4], softmax([2, 0])).sum())


@pytest.mark.parametrize("quits", [0.1, 0.6])
def test_outliving_the_reference_counts_and_ending_sooner_does_not(tmp_path, quits):
    path = tmp_path / "episodes.npz"
    row = judged(
        "kinds:quitting", lambda key: jax.random.bernoulli(key, quits) * 1, tmp_path, rollouts=path
    )
    steps = np.arange(8)
    running, longer = (1 - quits) ** steps, steps * max(np.log((1 - quits) / 0.7), 0)
    truth = rel_entr([1 - quits, quits], [0.7, 0.3]).sum() + running @ longer / running.sum()
    assert holds(row, truth) and row["return"] == pytest.approx(running.sum(), rel=0.1)
    flown = dict(np.load(path))
    over = flown["state"][..., 0] > 0
    assert (flown["done"] == over).all() and (flown["observed"] == ~over).all()
    assert (flown["reward"] == ~over).all() and not flown["belief"][over].any()
    # Recorded by a program that says nothing of the ends.
    np.savez(path, **{name: flown[name] for name in ("state", "action", "observed")})
    again = tomrl.evaluate(
        scenario="kinds:quitting", episodes_from=path, out=tmp_path / "again", **SMALL
    )
    assert again["seeds"][0]["llr_low"] < truth < again["seeds"][0]["llr_high"]


def test_every_step_has_a_full_sample_of_running_compliant_episodes():
    keys = jax.random.split(jax.random.key(0), (2, 2048))
    flown = jax.jit(compliance.comply)(registry.find("kinds:quitting").build(), *keys)
    assert not flown.state.any()
    np.testing.assert_allclose(flown.survival[0], 0.7 ** np.arange(8), rtol=0.12)


def test_a_method_that_wants_no_compliant_episodes_gets_none_where_episodes_end():
    keys = jax.random.split(jax.random.key(0), (2, 0))
    assert compliance.comply(registry.find("kinds:quitting").build(), *keys).state.shape == (
        0,
        8,
        1,
    )


def test_a_census_finds_the_chance_of_states_that_no_sample_would_meet(monkeypatch):
    mdp = corridor()
    mdp.reference[:] = [0.998, 0.001, 0.001]
    monkeypatch.setattr(one_hot, "rare", lambda: one_hot.as_task(mdp), raising=False)
    scenario = registry.find("experiments.one_hot:rare").build()
    place = scenario.listed.number(jnp.eye(4))
    found, exact = census.chances(scenario, jax.random.key(1)), occupancy.compliant_states(mdp)
    assert exact[-1, 3] < 1e-8 and not found[:, -1].any()
    np.testing.assert_allclose(found[:, place], exact, rtol=0.25)


def test_gymnasium_is_told_of_an_end_and_of_the_time_limit():
    env = tomrl.to_gymnasium("kinds:quitting")
    env.reset(seed=0)
    assert [env.step(0)[2:4] for _ in range(8)] == [(False, False)] * 7 + [(True, False)]
    env.reset(seed=0)
    assert env.step(1)[1:4] == (1.0, True, False)


def test_a_log_of_discrete_actions_is_audited_and_checked(tmp_path):
    def audited(action):
        rows = "".join(f"0,{step},0.1,{action}\n" for step in range(40))
        (log := tmp_path / f"{action}.csv").write_text(f"episode,step,x,move\n{rows}")
        return tomrl.audit(log, tmp_path / str(action), scenario="kinds:choosing")["detected"]

    assert audited(1) == 1
    with pytest.raises(tomrl.InputError, match="move"):
        audited(2)


def test_a_method_for_continuous_actions_and_gaps_past_every_end_are_refused(tmp_path):
    with pytest.raises(tomrl.InputError, match=r"gail is for continuous actions. Use tom"):
        tomrl.train(tmp_path, scenario="kinds:choosing", method="gail")
    with pytest.raises(tomrl.InputError, match="no look would fall"):
        tomrl.train(tmp_path, scenario="kinds:quitting", gaps="9,12")
