import numpy as np
import pytest

import tomrl
from tomrl.supervisor import metrics
from tomrl.supervisor.summary import summarise, summarise_seeds


@pytest.mark.optimised
@pytest.mark.slow
def test_a_compliant_boat_shows_nothing(tmp_path, tiny):
    audit = {"episodes": 512, "auditor_episodes": 1024, "auditor_steps": 400, "seeds": 1}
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
        "time_to_failure_calibrated": (3 + 1) / 2,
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
    assert summarise([7.0]) == {"mean": 7.0, "iqm": 7.0, "low": None, "high": None}
    three = summarise([1, 2, 3])  # Student's 4.303 standard errors of 0.577.
    assert (three["low"], three["high"]) == pytest.approx((-0.484, 4.484), abs=1e-3)
    rows = [{"seed": 0, "verdict": "met", "success_rate": rate} for rate in (0.9, 1.0)]
    assert summarise_seeds(rows) == {
        "success_rate": {
            "mean": 0.95,
            "iqm": 0.95,
            "low": pytest.approx(0.3147, abs=1e-4),
            "high": 1,
        }
    }
