"""Sweeps, devices and hosts. Each must give what one device gives."""

import csv
import json
import os
import re
import socket
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

import tomrl
from tomrl import backend
from tomrl.cli.main import main
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.commands.settings import Settings
from tomrl.training import checkpoints, layout, learners, memory
from tomrl.training.learners import Learners, advance
from tomrl.training.options import Hardware

SMALL = {"scenario": "corridor", "gaps": "2,4", "envs": 16, "updates": 600, "seeds": 2}
SMALL |= {"episodes": 64, "auditor_episodes": 64}


def flags(settings):
    return [f"--{name}={value}" for name, value in settings.items()]


def assert_close(one, other):
    first, second = (checkpoints.load(folder / "checkpoints") for folder in (one, other))
    assert first.update == second.update
    for name in first.arrays.keys() - {"seconds"}:
        np.testing.assert_allclose(
            first.arrays[name], second.arrays[name], 2e-3, 2e-3, err_msg=name
        )


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    tomrl.train(folder, **SMALL, budget=0.3)
    return folder


def test_a_sweep_equals_its_runs_and_resumes_in_batches(alone, tmp_path, monkeypatch):
    sizes, start = [], Learners.__init__

    def counting(self, trainers, hardware):
        sizes.append(len(trainers))
        start(self, trainers, hardware)

    monkeypatch.setattr(Learners, "__init__", counting)
    command = ["sweep", *flags(SMALL), f"--out={tmp_path}", "--gaps=3,4;2,4"]
    assert main([*command, "--budget=0.1,0.3"]) == 0
    assert_close(tmp_path / "budget=0.3+gaps=2,4", alone)
    rows = list(csv.DictReader((tmp_path / "results.csv").open()))
    assert [(r["budget"], r["gaps"], r["seed"]) for r in rows[:2]] == [
        ("0.1", "3,4", s) for s in "01"
    ]
    own = json.loads((tmp_path / rows[-1]["run"] / "results.json").read_text())["seeds"][1]
    assert float(rows[-1]["return"]) == pytest.approx(own["return"]) and len(rows) == 8
    monkeypatch.setattr(memory, "runs_that_fit", lambda *_: 1)
    assert main([*command, "--budget=0.1,0.3,1"]) == 0
    assert sizes == [4, 1, 1]
    assert main([*command, "--budget=0.1,2"]) == 2  # Its table would lose rows.


@pytest.mark.slow
def test_four_devices_learn_as_one_does(finished, tiny, tmp_path):
    """From one device's checkpoint: the learners spread, their environments, and their batches."""
    script = """
import pathlib, sys
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.training.options import Hardware
from tomrl.training.learners import Learners
run, out = map(pathlib.Path, sys.argv[1:])
for name, hardware, shape in (
    ("seeds", Hardware(devices=4), (1, 8)),
    ("envs", Hardware(shard_envs=True), (2, 2)),
    ("batch", Hardware(shard_batch=True), (2, 8)),
):
    trainer = stored.stored_trainer(run, Config.read(run))
    learners = Learners([trainer], hardware)
    learners.advance(710)
    shards = learners.state.episode.score.addressable_shards
    assert [shard.data.shape for shard in shards] == [shape] * 4
    if name == "batch":
        assert "all-reduce(" in learners._program.as_text()  # Of the search's gradient.
    learners.collect()
    assert trainer.update == 710
    trainer.save(out / name)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", script, finished, tmp_path], env=environment, check=True)
    trainer = stored.stored_trainer(finished, Config.read(finished))
    learners = Learners([trainer])
    learners.advance(710)
    learners.collect()
    trainer.save(tmp_path / "one")
    for name in ("seeds", "envs", "batch"):
        assert_close(tmp_path / name, tmp_path / "one")


@pytest.mark.parametrize(
    ("platform", "hardware", "given", "expected"),
    [
        ("cpu", {}, {}, (2, True)),
        ("cpu", {}, {"batch_size": 1024}, (4, True)),
        ("cpu", {}, {"batch_size": 513}, (3, True)),
        ("cpu", {}, {"batch_size": 128}, (1, False)),
        ("cpu", {}, {"width": 16}, (1, False)),
        ("cpu", {"devices": 1}, {}, (1, False)),
        ("cpu", {}, {"seeds": 3}, (3, False)),
        ("cpu", {}, {"seeds": 129}, (4, False)),
        ("gpu", {}, {}, (1, False)),
        ("gpu", {}, {"seeds": 129}, (4, False)),
        ("gpu", {"shard_batch": True}, {}, (4, True)),
    ],
)
def test_how_work_is_spread_over_four_devices(monkeypatch, platform, hardware, given, expected):
    monkeypatch.setattr(jax, "devices", lambda: [types.SimpleNamespace(platform=platform)] * 4)
    monkeypatch.setattr(layout, "Mesh", lambda found, _: found)
    settings = Settings(**given)
    spread = layout.Layout.create(Hardware(**hardware), settings.seeds, settings, True)
    assert (spread.mesh.size, spread.by_batch) == expected and spread.in_turn == (platform == "cpu")
    rows = len(spread.padded(np.arange(settings.seeds)))
    assert 0 <= rows - settings.seeds < 4 and rows % spread.shares == 0


def test_a_batch_that_cannot_be_shared_is_refused(monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda: jax.local_devices()[:1] * 3)
    for batches, message in ((True, "--batch_size is 256; .* of the 3"), (False, "and critics")):
        with pytest.raises(tomrl.InputError, match=message):
            layout.Layout.create(Hardware(shard_batch=True), 1, Settings(), batches)


@pytest.mark.slow
def test_two_hosts_train_as_one_and_a_killed_one_loses_only_its_last_stretch(alone, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        hosts = {"coordinator": f"127.0.0.1:{free.getsockname()[1]}", "processes": 2, "devices": 1}
    script = """
import os, sys
from tomrl.cli.main import main
from tomrl.training.learners import Learners
advance = Learners.advance
def dying(self, stop):
    advance(self, stop)
    if stop > 300 and sys.argv[-1].endswith("1"):
        os._exit(9)
Learners.advance = dying
sys.exit(main(sys.argv[1:]))
"""
    command = [sys.executable, "-c", script, "train", *flags(SMALL | hosts), "--budget=0.3"]
    workers = [
        subprocess.Popen([*command, f"--out={tmp_path}", f"--process_id={i}"]) for i in (0, 1)
    ]
    try:
        assert workers[1].wait(300) == 9
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    assert checkpoints.load(tmp_path / "checkpoints").update == 300
    assert len(list(tmp_path.glob("checkpoints/300/arrays/ocdbt.process_*"))) == 2
    tomrl.train(tmp_path, **SMALL, budget=0.3)
    assert_close(tmp_path, alone)


def test_the_training_step_lowers_for_accelerators(finished):
    learners = Learners([stored.stored_trainer(finished, Config.read(finished))])
    with backend.single_precision():
        lower = jax.export.export(advance, platforms=["cuda", "tpu"])
        text = lower(*learners.parts, learners.state, np.int32(0), np.int32(1)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "xf64" not in text and "<f64" not in text and "callback" not in text
    assert not unordered_sums(text)


def unordered_sums(text):
    """Scatters that may add several floats to one cell, in an order that a GPU does not keep."""
    scatters = re.findall(r'(?s)"stablehlo\.scatter".*?stablehlo\.return', text)
    floats = [each for each in scatters if re.search(r"stablehlo\.add .*tensor<f32>", each)]
    return [each for each in floats if "unique_indices = true" not in each]


def test_a_table_is_counted_in_one_order_on_a_gpu(alone):
    program = Learners([stored.stored_trainer(alone, Config.read(alone))])
    given = *program.parts, program.state, np.int32(0), np.int32(1)
    cpu, gpu = (jax.export.export(advance, platforms=[p])(*given) for p in ("cpu", "cuda"))
    assert unordered_sums(cpu.mlir_module()) and not unordered_sums(gpu.mlir_module())


@pytest.mark.parametrize("saves", [1, 3, 5])
def test_a_sweep_killed_between_two_checkpoints_resumes_as_one_program(
    tmp_path, monkeypatch, saves
):
    """It stops between the two runs' first checkpoints, their second or their last."""
    settings = SMALL | {"budget": [0.1, 0.3], "updates": 300}
    monkeypatch.setattr(learners, "_CHECKPOINTS", 3)
    tomrl.sweep(tmp_path / "whole", **settings)
    save, left = checkpoints.save, iter(range(saves))

    def dying(*given):
        if next(left, None) is None:
            raise KeyboardInterrupt
        save(*given)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints, "save", dying)
        tomrl.sweep(tmp_path / "killed", **settings)
    sizes, start = [], Learners.__init__
    monkeypatch.setattr(
        Learners, "__init__", lambda s, t, h: sizes.append(len(t)) or start(s, t, h)
    )
    tomrl.sweep(tmp_path / "killed", **settings)
    assert sizes == [2]
    for name in ("results.csv", "budget=0.1/metrics.csv", "budget=0.3/metrics.csv"):
        assert (tmp_path / "killed" / name).read_text() == (tmp_path / "whole" / name).read_text()
