"""A stored policy of the default learner's kind. The sample is never regenerated."""

import json
from pathlib import Path

import numpy as np

import tomrl

SAMPLE = Path(__file__).parent / "format_3" / "whitened"


def test_it_acts_as_it_did_when_it_was_stored():
    record, policy = json.loads((SAMPLE / "record.json").read_text()), tomrl.load(SAMPLE)
    policy.reset(3)
    actions = [policy.act(*step) for step in zip(record["states"], record["tokens"], strict=True)]
    np.testing.assert_allclose(actions, record["actions"], atol=1e-5)
