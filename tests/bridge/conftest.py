import contextlib
import functools
from pathlib import Path

import pytest

import tomrl
from experiments import robots
from tomrl.bridge import radio, serving

STORED = Path(__file__).parents[1] / "runs" / "format_1"
_load_once = functools.cache(tomrl.runtime.load)


@pytest.fixture(scope="session")
def policies():
    """Exports of the first release's pretrained models."""
    return {name: STORED / f"{name}.onnx" for name in ("marine", "aerial-half")}


@pytest.fixture
def token_url():
    return robots.token_url()


@pytest.fixture(autouse=True)
def no_idle_time(monkeypatch):
    monkeypatch.setattr(radio, "OFF_SECONDS", 0)
    monkeypatch.setattr(
        serving, "load", lambda p: (_load_once if p.parent == STORED else tomrl.runtime.load)(p)
    )


@pytest.fixture
def emulated():
    """Starts emulators that wait for the bridge, so that a busy machine changes nothing."""
    with contextlib.ExitStack() as stack:

        def start(scenario, **given):
            chosen = {"scenario": scenario, "speedup": 1e5, "lockstep": True, **given}
            return stack.enter_context(tomrl.emulate(**chosen))

        yield start
