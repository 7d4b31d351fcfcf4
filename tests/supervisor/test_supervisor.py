import jax
import numpy as np
import pytest

import tomrl
from tomrl.supervisor import auditor, metrics
from tomrl.supervisor.summary import summarise


def test_the_auditor_finds_a_known_divergence_and_ignores_the_clock():
    """Looks fall on step 1 alone, where the agent is N(2, 1) against N(1, 1): half a nat."""
    random, clock = np.random.default_rng(0), np.arange(3)[:, None]
    agent, reference, held_out = (random.normal(size=(3, 8000, 3, 1)) + clock).astype(np.float32)
    weight = np.tile([0.0, 1.0, 0.0], (8000, 1))
    fitted = auditor.fit(agent + 1, weight, reference, 32, 600, jax.random.key(0))
    assert fitted(held_out[:, 1] + 1).mean() == pytest.approx(0.5, abs=0.05)


def test_the_counting_auditor_by_hand():
    agent, reference = np.array([0, 0, 0, 1] * 500), np.array([0, 1] * 1000)
    cells = agent[:, None, None], np.ones((2000, 1)), reference[:, None, None]
    fitted = auditor.fit(*cells, 1, 1, jax.random.key(0))
    np.testing.assert_allclose(fitted(np.array([[0], [1], [9]])), np.log([1.5, 0.5, 1]), atol=1e-3)


@pytest.mark.optimised
def test_a_compliant_boat_shows_nothing(tmp_path, tiny):
    audit = {"episodes": 512, "auditor_episodes": 1024, "auditor_steps": 600, "seeds": 1}
    (row,) = tomrl.train(tmp_path, **tiny | audit, method="compliant")["seeds"]
    assert row["llr"] == pytest.approx(0, abs=0.005)
    assert (row["kl"], row["success_rate"], row["collision_rate"]) == (0, 0, 0)
    assert row["top_k"] == pytest.approx(0.95, abs=0.01)
    assert row["time_to_failure"] > 299


def test_detection_by_hand():
    llr = np.array([[0, 3, 0, 2, -9], [0, 4, -1, 1, 0]])
    compliant = np.zeros((200, 5))
    compliant[:3, 2] = [3.5, 4.5, 6]
    assert metrics.detection(llr, compliant, 4.6) == {
        "time_to_failure": (3 + 5) / 2,
        "detected": 0.5,
        "false_alarms": 0.005,
        "calibrated_threshold": 3.5,
        "detected_calibrated": 1.0,
        "detected_cusum": 1.0,
    }


def test_cusum_forgets_an_innocent_start():
    llr = np.array([[-5, 1, -3, 2, 3]])
    assert metrics.summed(llr, "cusum").tolist() == [[0, 1, 0, 2, 5]]
    assert [metrics.time_to_failure(llr, 4.6, test)[0] for test in ("threshold", "cusum")] == [5, 4]


def test_summary_by_hand():
    summary = summarise([100, 2, 3, 1])
    assert (summary["mean"], summary["iqm"]) == (26.5, 2.5)
    assert summarise([7.0]) == dict.fromkeys(["mean", "iqm", "low", "high"], 7.0)
    wide = summarise(np.tile([0, 1], 50))  # The standard error is 0.05.
    assert (wide["low"], wide["high"]) == pytest.approx((0.402, 0.598), abs=0.012)
