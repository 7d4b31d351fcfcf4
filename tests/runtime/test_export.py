from pathlib import Path

import numpy as np
import pytest

import tomrl
from tomrl.commands.runs.folders import PRETRAINED
from tomrl.runtime import seal

STORED = Path(__file__).parents[1] / "runs" / "format_1"


@pytest.mark.parametrize("run", ["lake", "room"])
def test_an_export_matches_the_trained_policy_over_whole_episodes(run, tmp_path):
    """The lake's belief is an LSTM, and the room's a learned hazard."""
    trained = tomrl.load(STORED / run)
    exported = tomrl.runtime.load(tomrl.export(STORED / run, tmp_path / "policy.onnx"))
    random, records = np.random.default_rng(0), exported.metadata["records"]
    for heard in (True, False):
        for policy in (trained, exported):
            policy.reset(5)
        for step in range(trained.horizon):
            state = records[step % len(records)][0]
            token = random.random() < 0.3 if heard else None
            ours, theirs = (
                [*p.act(state, token), p.belief, p.reached] for p in (trained, exported)
            )
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4)
    with pytest.raises(tomrl.InputError, match="would be overwritten"):
        tomrl.export(STORED / run, tmp_path / "policy.onnx")


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    content, path = (STORED / "marine.onnx").read_bytes(), tmp_path / "policy.onnx"
    places = np.random.default_rng(0).integers(len(content), size=20)
    flipped = (content[:i] + bytes([content[i] ^ 1]) + content[i + 1 :] for i in places)
    for damaged in (b"", content[:-1], content[:9000], content + b"\n", *flipped):
        path.write_bytes(damaged)
        with pytest.raises(tomrl.InputError, match="truncated, altered"):
            tomrl.runtime.load(path)
    path.write_bytes(seal.seal(content[:-76].replace(b"format\x12\x011", b"format\x12\x012")))
    with pytest.raises(tomrl.InputError, match="format 2, newer"):
        tomrl.runtime.load(path)


def test_the_self_check_notices_other_arithmetic(tmp_path):
    content = (STORED / "marine.onnx").read_bytes()[:-76]
    changed = content.replace(np.float32(42.5).tobytes(), np.float32(42.6).tobytes())
    changed = changed.replace(np.float32(85).tobytes(), np.float32(85.2).tobytes())
    (tmp_path / "policy.onnx").write_bytes(seal.seal(changed))
    with pytest.raises(tomrl.InputError, match="self-check"):
        tomrl.runtime.load(tmp_path / "policy.onnx")


def test_the_pretrained_models_are_small_and_open():
    assert sum(path.stat().st_size for path in PRETRAINED.glob("*/*")) < 2e6
    state = tomrl.runtime.load(STORED / "aerial-half.onnx").metadata["records"][0][0]
    for name in ("aerial-half", "aerial-quadrant"):
        assert 0.15 < tomrl.load(f"pretrained:{name}").act(state)[0] < 0.45
