"""What release 52a582f offered and wrote. Never regenerate `release_52a582f`."""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tomrl
from tomrl.algorithms import registry
from tomrl.cli.main import COMMANDS
from tomrl.migrations.config import RETIRED

STORED = Path(__file__).parent / "release_52a582f"
SURFACE, RECORDS = (json.loads((STORED / f"{n}.json").read_text()) for n in ("surface", "records"))
FLAGS = {name: value for name, value in RECORDS["flags"].items() if name not in RETIRED}


@pytest.fixture(autouse=True)
def ferry(monkeypatch):
    monkeypatch.syspath_prepend(STORED)


@pytest.mark.parametrize(("name", "flags"), SURFACE["flags"].items())
def test_every_flag_is_still_read_with_its_old_type(name, flags):
    """The values differ from today's defaults, so a flag that is passed over shows."""
    command = COMMANDS[name]
    defaults = dataclasses.asdict(command.options())
    for flag, old in flags.items():
        if flag not in defaults:
            assert flag in {*command.required, *command.optional, *RETIRED}
            continue
        assert type(defaults[flag]) is type(old), flag
        changed = not old if isinstance(old, bool) else old + type(old)(1)
        required = [f"--{each}=x" for each in command.required]
        assert command.parse(name, [*required, f"--{flag}={changed}"])[flag] == changed
    command.options.within(flags)  # The old defaults are still within the limits.


def test_every_name_keeps_its_arguments_in_their_order():
    assert set(SURFACE["methods"]) <= set(registry.METHODS)
    assert set(SURFACE["names"]) <= set(tomrl.__all__)
    for name, old in SURFACE["names"].items():
        if old:
            now = inspect.signature(getattr(tomrl, name)).parameters
            assert [each for each in now if each in old] == old
            assert all(
                now[each].default is not inspect.Parameter.empty for each in now.keys() - old
            )
    assert tomrl.Reference._fields == ("centre", "span", "std")
    assert tomrl.Step._fields == ("reward", "success", "score", "collision")


@pytest.mark.parametrize("name", [*RECORDS["actions"], "ferry.onnx"])
def test_a_stored_policy_acts_as_it_did(name):
    exported = name not in RECORDS["actions"]
    policy = tomrl.runtime.load(STORED / name) if exported else tomrl.load(STORED / "sweep" / name)
    policy.reset(0)
    actions = [policy.act(*step).item() for step in RECORDS["steps"]]
    np.testing.assert_allclose(
        actions, RECORDS["actions"]["method=tom" if exported else name], atol=1e-5
    )


def test_the_old_command_on_a_finished_sweep_changes_nothing(tmp_path):
    sweep = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    rows = tomrl.sweep(sweep, **FLAGS, method=["tom", "tom-blind", "shielded", "gail"])
    assert len(rows) == 4
    assert (sweep / "results.csv").read_text() == (STORED / "sweep" / "results.csv").read_text()


def test_a_run_that_the_default_learner_cannot_take_over_is_left_as_it_is(tmp_path):
    run = shutil.copytree(STORED / "unfinished", tmp_path / "run")
    with pytest.raises(tomrl.InputError, match="--envs is 4; it must be even and at least 8"):
        tomrl.train(run, **FLAGS)
    assert not (run / "earlier").exists()
    assert type(tomrl.load(run)._acting.actor).__name__ == "Residual"
