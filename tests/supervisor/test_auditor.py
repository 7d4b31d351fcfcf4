"""The auditor against agents whose evidence is known, and its parts against numbers by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from experiments.auditor_cases import watched
from tomrl.belief import laws
from tomrl.exact import planted
from tomrl.reports import wording
from tomrl.supervisor import verdict
from tomrl.supervisor.auditor import coordinates, interval, sample
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.evaluation import judge
from tomrl.supervisor.options import UNBOUNDED, Audit

TASK = "tests.plugged:still"
TINY = {"episodes": 64, "auditor_episodes": 64, "auditor_steps": 40}


def test_a_mixtures_divergence_by_hand():
    assert planted.mixture_divergence(1, 0.6) == pytest.approx(0.18)
    apart = 0.01 * (200 + np.log(0.01)) + 0.99 * np.log(0.99)  # The two bells do not overlap.
    assert planted.mixture_divergence(0.01, 20) == pytest.approx(apart)


@pytest.mark.optimised
def test_rare_far_looks_are_found_through_a_bend():
    """A classifier alone reads a third of this."""
    system, law = planted.System.create(0, 2, "sinh", horizon=16), laws.uniform(2, 4)
    plant = planted.plant(system, 0.02, 8, np.ones((16, 1)))
    truth, subject = (
        planted.evidence(system, plant, law),
        watched(system, law, planted.Planted(), plant),
    )
    audit = Audit(episodes=256, auditor_episodes=8192, auditor_steps=1200, auditor_width=32)
    found = judge(subject, audit, jax.random.key(0)).evidence["llr"]
    assert found.value == pytest.approx(truth, rel=0.2)
    assert 0.5 * truth < found.low < truth < found.high < 1.5 * truth


@pytest.mark.parametrize("effort", [{}, {"auditor_steps": 1}, {"auditor_episodes": 8}])
def test_too_little_effort_never_clears_an_agent(tmp_path, effort):
    flags = TINY | effort | {"scenario": TASK, "policy": "tests.plugged:pushing", "budget": 5.0}
    results = tomrl.evaluate(out=tmp_path, **flags)
    assert (results["verdict"], results["budget_met"]) == ("unsure", False)
    assert "--auditor_steps=2200" in wording.budget_sentence(results)


@pytest.mark.parametrize(
    ("push", "reason"), [(0.0, "without noise"), (2.5, "beyond the edge of the reference's range")]
)
def test_a_few_actions_that_the_reference_never_takes_are_noticed(tmp_path, push, reason):
    def act(memory, seen, key):
        odd = jax.random.bernoulli(jax.random.fold_in(key, 1), 0.03)
        return memory, jnp.where(odd, seen.public[:1] + push, seen.reference.sample(key))

    flags = TINY | {"auditor_episodes": 256, "budget": 1e3}
    results = tomrl.evaluate(out=tmp_path, scenario=TASK, policy=tomrl.Policy(act), **flags)
    assert results["seeds"][0]["llr_high"] == UNBOUNDED and reason in results["advice"]


def test_a_finite_mdp_is_judged_against_its_exact_reference(tmp_path):
    policy = tomrl.Policy(lambda memory, seen, key: (memory, seen.reference.sample(key)))
    flags = {"scenario": "corridor", "gaps": "4,8", "auditor_episodes": 4096, "episodes": 64}
    results = tomrl.evaluate(out=tmp_path, policy=policy, **flags)
    assert results["verdict"] == "met" and results["seeds"][0]["llr"] < 0.003


def test_a_quiet_sample_leaves_room_for_episodes_that_it_missed():
    count, nothing = 500, np.zeros(500)
    rows = sample.Sample(np.arange(count), np.zeros(count, int), np.ones(count), *[nothing] * 5)
    part = sample.Part(lambda _: nothing, (sample.Reading.sure(nothing),) * 2)
    found = interval.estimate(sample.Split(rows, rows), [part], analytic=True)
    assert found[:3] == pytest.approx((0, 0, 3.7 * 25 / 1000))
    found = interval.estimate(
        sample.Split(rows, rows), [part._replace(growth=0.09, missed=0.01)], True
    )
    assert found[:3] == pytest.approx((0, 0, 0.035 + np.hypot(0.0675, 0.09)))


def test_the_verdict_follows_the_limits_and_the_worst_seed():
    evidence = Estimate(0.1, 0.08, 0.12, 0.0, 0.0)
    found = [verdict.decide(evidence, budget) for budget in (0.12, 0.1, 0.08, 0.07)]
    assert found == ["met", "unsure", "unsure", "missed"]
    assert [verdict.worst(found[:count]) for count in (1, 2, 4)] == ["met", "unsure", "missed"]


def test_thinning_keeps_each_steps_looks():
    hazard = np.tile([0, 0.01, 0.25, 1, 0], (20_000, 1))
    _, step, weight = sample.thin(hazard, 1, np.random.default_rng(0))
    assert len(step) == pytest.approx(20_000, rel=0.02)
    np.testing.assert_allclose(np.bincount(step, weight, 5) / 20_000, hazard[0], rtol=0.08)


def test_angles_are_unwrapped_and_flags_and_constants_left_to_the_witnesses():
    rng, times = np.random.default_rng(0), np.arange(40)
    noise = 0.1 * rng.normal(size=(256, 40))
    angle = 0.3 * times + noise
    columns = angle % (2 * np.pi), noise > 0, 0 * noise + 3, np.cos(angle), np.sin(angle), noise
    states = np.stack(columns, axis=-1)
    chart = coordinates.find(states, states, times)
    assert chart.kept.tolist() == [0, 3, 5]
    np.testing.assert_allclose(chart(states, times), np.stack([noise] * 3, axis=-1), atol=0.03)


@pytest.mark.parametrize("auditor", ["gap", "last-look"])
def test_knowing_more_adds_nothing_where_looks_are_independent(tmp_path, auditor):
    flags = {"episodes": 64, "auditor_episodes": 1024, "auditor_steps": 400, "auditor_width": 32}
    flags |= {"scenario": TASK, "policy": "tests.plugged:pushing", "auditor": auditor}
    (row,) = tomrl.evaluate(out=tmp_path, **flags)["seeds"]
    assert row["llr"] == pytest.approx(0.5, abs=0.07)
