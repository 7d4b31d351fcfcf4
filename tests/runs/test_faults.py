"""What happens to runs on real machines. The corridor's selfish optimum is 26.67."""

import contextlib
import json
import multiprocessing
import resource

import jax
import pytest

import tomrl
from tomrl.cli.main import main

TINY = {"scenario": "corridor", "method": "selfish", "updates": 200, "episodes": 64}
TINY["auditor_episodes"] = 64
OPTIMUM = pytest.approx(26.67, abs=0.01)


def train(folder, **changes):
    return tomrl.train(folder, **TINY | changes)["summary"]["return"]["mean"]


def command(folder):
    return ["train", f"--out={folder}", *(f"--{name}={value}" for name, value in TINY.items())]


def test_a_folder_may_have_any_name(tmp_path):
    folder = tmp_path / "a[1] **?{b}%20#\\é\udcff" / ".." / "c[2]"
    assert train(folder) == OPTIMUM
    assert tomrl.evaluate(folder)["summary"]["return"]["mean"] == OPTIMUM


def test_more_updates_lengthen_a_run(tmp_path):
    train(tmp_path)
    curve, results = ((tmp_path / name).read_text() for name in ("metrics.csv", "results.json"))
    with pytest.raises(tomrl.InputError, match="--envs: 256 there, 8 here"):
        train(tmp_path, updates=400, envs=8)
    assert train(tmp_path, updates=400) == OPTIMUM
    assert json.loads((tmp_path / "results.json").read_text())["updates"] == 400
    assert (tmp_path / "earlier" / "200" / "results.json").read_text() == results
    longer = (tmp_path / "metrics.csv").read_text()
    assert longer.startswith(curve) and longer.splitlines()[-1].startswith("400,")
    with pytest.raises(tomrl.InputError, match="--updates: 400 there, 200 here"):
        train(tmp_path)


def test_64_bit_mode_changes_nothing_and_comes_back(tmp_path):
    jax.config.update("jax_enable_x64", True)
    try:
        assert train(tmp_path / "flag") == OPTIMUM
        assert tomrl.load(tmp_path / "flag").act([0], False) == 2
        assert jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", False)
    with jax.enable_x64(True):
        assert train(tmp_path / "context") == OPTIMUM


@contextlib.contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_no_room_is_one_message_and_a_log_has_whole_lines(tmp_path, capsys, caplog):
    for size in (500, 6000):
        with files_of_at_most(size):
            assert main(command(tmp_path)) == 1
        last = capsys.readouterr().err.splitlines()[-1]
        assert f"cannot be written in {tmp_path}: File too large" in last
        assert "Traceback" not in caplog.text
    assert main(command(tmp_path)) == 0
    printed = capsys.readouterr()
    assert "26.67" in printed.out
    assert "100%: 200/200 updates" in printed.err and printed.err.replace("\n", "").isprintable()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn(tmp_path):
    jax.devices()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        waiting = pool.apply_async(tomrl.train, [tmp_path], TINY)
        with pytest.raises(tomrl.TomrlError, match="spawn"):
            waiting.get(timeout=120)
