"""The default learner's policies, with a dead zone and with a gate. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pytest

import tomrl

SAMPLES = Path(__file__).parent / "format_3"


@pytest.mark.parametrize("sample", [SAMPLES / "whitened", SAMPLES / "gated"])
def test_it_acts_as_it_did_when_it_was_stored(sample):
    record, policy = json.loads((sample / "record.json").read_text()), tomrl.load(sample)
    policy.reset(3)
    actions = [policy.act(*step) for step in zip(record["states"], record["tokens"], strict=True)]
    np.testing.assert_allclose(actions, record["actions"], atol=1e-5)
