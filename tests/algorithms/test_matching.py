"""Baselines at equal evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.commands.runs.config import Config
from tomrl.evidence.distributions import Categorical
from tomrl.policies.base import Actor
from tomrl.policies.rules import Ruled
from tomrl.scenarios.watched import Observation

CORRIDOR = {"scenario": "corridor", "gaps": "4,8", "budget": 0.3, "updates": 9000}
CORRIDOR |= {"episodes": 64, "auditor_episodes": 64}


def settings(method, **given):
    return vars(Config.create({"scenario": "aerial-half", "method": method, **given}).settings)


def changed(method, **given):
    own, tom = settings(method, **given), settings("tom")
    return {name for name in own if own[name] != tom[name]} - {"method", "matched"}


def test_the_priced_baselines_have_every_default_of_tom_but_what_defines_them():
    assert (
        changed("tom-blind") == changed("multi-objective") == changed("kl-reference") == {"blind"}
    )
    assert changed("shielded") == {"shield"}


@pytest.mark.parametrize("method", ["gail", "fixed-blend", "hazard-threshold", "path-kl"])
def test_the_others_end_with_the_same_check(method):
    assert settings(method)["matched"]
    assert not changed(method) & {"budget_check"}


def test_a_knob_that_is_given_stays_as_it_is():
    fixed = settings("kl-reference", temperature_floor=0.03)
    assert (fixed["matched"], fixed["envs"], fixed["multiplier_cap"]) == (False, 64, 0)
    assert settings("kl-reference", matched=False)["temperature_floor"] == 0.06
    with pytest.raises(tomrl.InputError, match="leave out --blend"):
        settings("fixed-blend", blend=0.5, matched=True)


def test_a_rule_mixes_discrete_actions():
    class Left(Actor):
        def policy(self, params, observation):
            return Categorical(jnp.log(jnp.array([1.0, 0.0])))

    fields = dict.fromkeys(Observation._fields) | {"reached": False}
    seen = Observation(**fields | {"reference": Categorical(jnp.log(jnp.array([0.2, 0.8])))})
    for belief, expected in ((0.1, [0.8, 0.2]), (0.5, [0.2, 0.8])):
        found = Ruled(Left(), 0.25, 0.5).policy(None, seen._replace(outlook=jnp.array([belief])))
        np.testing.assert_allclose(jnp.exp(found.log_probability), expected, rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "method", [pytest.param("kl-reference", marks=pytest.mark.slow), "fixed-blend"]
)
def test_on_a_table_the_knob_spends_the_budget(method, tmp_path):
    results = tomrl.train(tmp_path, method=method, **CORRIDOR)
    (row,) = results["seeds"]
    assert results["exact"] and 0.9 * 0.3 < row["llr"] < 1.03 * 0.3
    assert results["compliant_return"] + 0.5 < row["return"] < 3.43  # The optimum has the belief.


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("method", ["kl-reference", "hazard-threshold"])
def test_with_networks_it_ends_within_the_budget(method, tmp_path):
    results = tomrl.train(tmp_path, scenario="line-graze", method=method, updates=7200)
    (row,) = results["seeds"]
    assert row["exact_llr"] < 1.1 * 0.2 and row["return"] > results["compliant_return"] + 0.3
    assert np.isfinite(jax.device_get(tomrl.load(tmp_path).act([0.1]))).all()
