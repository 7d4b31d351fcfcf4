"""An audit that only just fails is repeated."""

import pytest

from tomrl.supervisor import verdict
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.evaluation import Judgement
from tomrl.supervisor.options import UNBOUNDED


@pytest.mark.parametrize(
    ("limits", "high", "found"),
    [
        ([0.099], 0.099, "met"),
        ([0.101, 0.097], 0.099, "met"),
        ([0.102, 0.101, 0.1], 0.101, "unsure"),  # The last alone would have passed.
        ([0.109], 0.109, "unsure"),  # Too far over.
        ([0.101, UNBOUNDED], UNBOUNDED, "unsure"),
    ],
)
def test_the_limits_of_up_to_three_audits_are_averaged(limits, high, found):
    audits = [{"llr": Estimate(0.092, 0.08, x, 0.0, 0.0)} for x in limits]
    blank = Judgement(*[None] * len(Judgement._fields))
    first = blank._replace(metrics={"public_llr": 0.05}, evidence=audits[0])
    judged = verdict.settled(first, "llr", 0.1, audits.__getitem__)
    assert judged.metrics["llr_high"] == pytest.approx(high)
    assert judged.metrics["audits"] == len(limits)
    assert verdict.decide(judged.evidence["llr"], 0.1) == found
