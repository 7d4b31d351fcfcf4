import os
import shutil

import jax
import pytest
from hypothesis import settings

import tomrl
from tomrl.commands.runs import sweep_report
from tomrl.reports import run_page
from tomrl.training import devices, learners

# Most tests spend longer compiling than running, so only those marked `optimised` are optimised.
_QUICK_COMPILING = "jax_disable_most_optimizations"
os.environ[_QUICK_COMPILING.upper()] = "1"
# The older code generator compiles in half the time.
os.environ["XLA_FLAGS"] = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
)
devices.start()
jax.config.update(_QUICK_COMPILING, True)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

_QUICK_AUDIT = {"episodes": 64, "auditor_episodes": 64, "auditor_steps": 40}


@pytest.fixture(autouse=True)
def compiling(request):
    jax.config.update(_QUICK_COMPILING, not request.node.get_closest_marker("optimised"))
    yield
    jax.config.update(_QUICK_COMPILING, True)


@pytest.fixture(autouse=True)
def one_checkpoint(request, monkeypatch):
    """Ten of them take longer than a small run does."""
    if not request.node.get_closest_marker("checkpoints"):
        monkeypatch.setattr(learners, "_CHECKPOINTS", 1)


@pytest.fixture(autouse=True)
def blank_reports(request, monkeypatch):
    """Drawing one takes longer than a small run does."""
    if not request.node.get_closest_marker("report"):
        monkeypatch.setattr(run_page, "render", lambda *_: "")
        monkeypatch.setattr(sweep_report, "write", lambda *_: None)


@pytest.fixture(scope="session")
def tiny():
    """Settings of a small marine run. Tests share them, and so share one compilation."""
    sizes = {"envs": 8, "batch_size": 16, "width": 16, "classifier_width": 16}
    sizes |= {"actor_rate": 1e-4}
    return {**sizes, **_QUICK_AUDIT, "reference_episodes": 8, "updates": 700, "seeds": 2}


@pytest.fixture(scope="session")
def finished(tiny, tmp_path_factory):
    """A finished run, to be read only."""
    folder = tmp_path_factory.mktemp("finished")
    tomrl.train(folder, **tiny)
    return folder


@pytest.fixture
def run(finished, tmp_path):
    """A copy of it that a test may change."""
    return shutil.copytree(finished, tmp_path / "run")
