import contextlib
from pathlib import Path

import pytest

import tomrl
from experiments import robots

STORED = Path(__file__).parents[1] / "runs" / "format_1"


@pytest.fixture(scope="session")
def policies():
    """Exports of the pretrained models."""
    return {name: STORED / f"{name}.onnx" for name in ("marine", "aerial-half")}


@pytest.fixture
def token_url():
    return robots.token_url()


@pytest.fixture
def emulated():
    """Starts emulators that wait for the bridge, so that a busy machine changes nothing."""
    with contextlib.ExitStack() as stack:

        def start(scenario, **given):
            chosen = {"scenario": scenario, "speedup": 1e5, "lockstep": True, **given}
            return stack.enter_context(tomrl.emulate(**chosen))

        yield start
