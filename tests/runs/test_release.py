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
from tomrl.commands.runs import config

STORED = Path(__file__).parent / "release_52a582f"
SURFACE, RECORDS = (json.loads((STORED / f"{n}.json").read_text()) for n in ("surface", "records"))


@pytest.fixture(autouse=True)
def ferry(monkeypatch):
    monkeypatch.syspath_prepend(STORED)


@pytest.mark.parametrize(("name", "flags"), SURFACE["flags"].items())
def test_every_flag_takes_its_old_default(name, flags):
    command = COMMANDS[name]
    given = command.parse(name, [f"--{flag}={value}" for flag, value in flags.items()])
    assert given == flags
    own = command.options.within(given)
    assert dataclasses.asdict(own).items() >= {k: v for k, v in flags.items() if v != "x"}.items()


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
    rows = tomrl.sweep(sweep, **RECORDS["flags"], method=["tom", "tom-blind", "shielded", "gail"])
    assert len(rows) == 4
    assert (sweep / "results.csv").read_text() == (STORED / "sweep" / "results.csv").read_text()


def test_an_unfinished_run_finishes_with_its_own_settings_though_defaults_move(
    tmp_path, monkeypatch
):
    run, create = shutil.copytree(STORED / "unfinished", tmp_path / "run"), config.Config.create

    def with_other_defaults(given):
        moved = create({"critic_rate": 1e30, "gaps": "2,9", "budget": 5.0, **given})
        return dataclasses.replace(moved, given=tuple(sorted(given)))

    monkeypatch.setattr(config.Config, "create", with_other_defaults)
    results = tomrl.train(run, **RECORDS["flags"])
    assert (results["updates"], results["budget"], results["law"]["gaps"]) == (100, 0.1, [3, 4, 5])
    before, after = (
        (folder / "metrics.csv").read_text() for folder in (STORED / "unfinished", run)
    )
    assert after.startswith(before) and after.splitlines()[-1].startswith("100,0,")
    unbroken = json.loads((STORED / "sweep" / "method=tom" / "results.json").read_text())
    assert results["seeds"][0]["return"] == pytest.approx(unbroken["seeds"][0]["return"], rel=0.01)
