"""The auditor that knows the last look, on continuous states whose evidence is known."""

import jax
import numpy as np
import pytest

from experiments.auditor_cases import watched
from tomrl.belief import laws
from tomrl.exact import planted
from tomrl.supervisor.auditor.sample import Sample
from tomrl.supervisor.auditor.views import Pairing
from tomrl.supervisor.auditor.witnesses import Looks
from tomrl.supervisor.evaluation import judge
from tomrl.supervisor.options import Audit


def test_the_evidence_given_the_last_look_by_hand():
    system, shifts = planted.System.create(0, 2, horizon=4), np.full((4, 1), 0.5)
    plant = planted.Plant(1.0, shifts)
    # Where every step is seen, the states add nothing to the actions.
    assert planted.evidence(system, plant, laws.uniform(1, 1), True) == pytest.approx(0.125)
    # With gaps of 2 an unseen shift moves the state, against its own noise and two steps'.
    a, b = np.asarray(system.dynamics), np.asarray(system.control)
    first = 0.25 * (b.T @ np.linalg.solve(system.root @ system.root.T, b)).item()
    second = 0.25 * (b.T @ np.linalg.solve(b @ b.T + 0.09 * (a @ a.T + np.eye(2)), b)).item()
    found = planted.evidence(system, plant, laws.uniform(2, 2), True)
    assert found == pytest.approx(0.125 + (first + second) / 4, rel=1e-4)


def test_pairing_leaves_standard_normal_news_and_shows_a_leap():
    def paired(gap, before, now):
        rows = np.arange(len(gap)), 0 * gap, np.ones(len(gap))
        sample = Sample(*rows, *[now] * 4, np.column_stack([gap, gap > 0]))
        return sample, *(Looks(*rows, *[np.float32(x)] * 4) for x in (before, now))

    rng = np.random.default_rng(0)
    gap, (before, noise) = rng.integers(0, 4, 20_000), rng.normal(size=(2, 20_000, 1))
    kept = 0.9 ** gap[:, None] * (gap[:, None] > 0)
    usual = paired(gap, before, kept * before + np.sqrt(1 - kept**2) * noise)
    pairing = Pairing.fit(*usual)
    np.testing.assert_allclose(np.cov(pairing.pair(*usual).scores.T), np.eye(2), atol=0.03)
    leap = pairing.pair(*paired(np.ones(1, int), np.array([[-2.0]]), np.array([[2.0]])))
    assert leap.scores[0, 1] == pytest.approx(3.8 / np.sqrt(0.19), rel=0.05)


@pytest.mark.optimised
def test_a_far_look_is_not_counted_again_at_the_next():
    system, law = planted.System.create(0, 2, "sinh", horizon=16), laws.uniform(2, 4)
    plant = planted.plant(system, 0.02, 8, np.ones((16, 1)))
    truth = planted.evidence(system, plant, law, True)
    assert truth < 0.5 * planted.evidence(system, plant, law)
    sizes = {"auditor_episodes": 8192, "auditor_steps": 1200, "auditor_width": 32}
    audit = Audit(episodes=256, auditor="last-look", **sizes)
    subject = watched(system, law, planted.Planted(), plant)
    found = judge(subject, audit, jax.random.key(0)).evidence["llr"]
    assert found.value == pytest.approx(truth, rel=0.25) and found.low < truth < found.high
