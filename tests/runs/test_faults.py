"""What happens to runs on real machines. The corridor's selfish optimum is 26.67."""

import contextlib
import json
import multiprocessing
import resource
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl.cli.main import main
from tomrl.commands.runs.config import split_hardware
from tomrl.policies.acting import Acting
from tomrl.training import checkpoints, devices
from tomrl.training.learners import Learners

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
    first = tomrl.evaluate(tmp_path, tmp_path / "out")
    curve, results = ((tmp_path / name).read_text() for name in ("metrics.csv", "results.json"))
    with pytest.raises(tomrl.InputError, match="--envs: 256 there, 8 here"):
        train(tmp_path, updates=400, envs=8)
    assert train(tmp_path, updates=400) == OPTIMUM
    assert json.loads((tmp_path / "results.json").read_text())["updates"] == 400
    assert (tmp_path / "earlier" / "200" / "results.json").read_text() == results
    with pytest.raises(tomrl.InputError, match="would be overwritten"):
        tomrl.evaluate(tmp_path, tmp_path / "out")
    assert tomrl.evaluate(tmp_path / "earlier" / "200")["seeds"] == first["seeds"]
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


def test_sigterm_saves_the_run_and_is_then_passed_on(tmp_path, monkeypatch):
    advance, passed_on = Learners.advance, []

    def preempted(self, stop):
        advance(self, stop)
        if stop == 60:
            signal.raise_signal(signal.SIGTERM)

    before = signal.signal(
        signal.SIGTERM, lambda *_: passed_on.append(checkpoints.load(tmp_path / "checkpoints"))
    )
    try:
        with monkeypatch.context() as patch, pytest.raises(tomrl.TomrlError, match="SIGTERM"):
            patch.setattr(Learners, "advance", preempted)
            train(tmp_path)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert [checkpoint.update for checkpoint in passed_on] == [60]
    assert train(tmp_path) == OPTIMUM


def test_a_selfish_run_is_a_yardstick_only_if_it_is_named(tmp_path, finished):
    train(tmp_path / "selfish")
    named = tomrl.evaluate(tmp_path / "selfish", selfish_run=tmp_path / "selfish")
    assert (named["selfish_source"], named["selfish_return"]) == ("run", OPTIMUM)
    with pytest.raises(tomrl.InputError, match="is on another scenario"):
        tomrl.evaluate(finished, tmp_path / "out", selfish_run=tmp_path / "selfish")


def cliff():
    """The reward is NaN on step 3 beyond x = 1, where the reference never goes."""

    def step(state, action, key):
        x, time = state
        return (x + action, time + 1), tomrl.Step(jnp.where((x[0] > 1) & (time == 3), jnp.nan, 0))

    return tomrl.Task(
        horizon=5,
        state_names=["x"],
        action_names=["move"],
        reset=lambda key: (0.01 * jax.random.normal(key, (1,)), jnp.int32(0)),
        step=step,
        public=lambda state: state[0],
        reference=lambda x: tomrl.Reference(0.0, 1.0, 0.001),
        defaults={"gaps": "1,2"},
    )


def test_a_reward_that_turns_nan_late_is_named_with_its_step(tmp_path):
    """The mean draw grows by 0.01 an update, so three steps first pass x = 1 from update 35 on."""
    method = {"method": "tests.plugged:counting", "method_options": "stride=0.01"}
    with pytest.raises(tomrl.NumericalError, match=r"task's reward .* step 3 .*update 38, seed 0"):
        tomrl.train(tmp_path, scenario=f"{__name__}:cliff", envs=2, updates=60, **method)


def test_products_are_in_full_float32_inside_a_command_only(monkeypatch):
    seen, start = [], Acting.create

    def noting(*given):
        seen.append(jax.config.jax_default_matmul_precision)
        return start(*given)

    monkeypatch.setattr(Acting, "create", noting)
    before = jax.config.jax_default_matmul_precision
    jax.config.update("jax_default_matmul_precision", None)
    try:
        policy = tomrl.load(Path(__file__).parent / "policy_1" / "table")
        step = jax.jit(policy.step).lower(policy.init(jax.random.key(0)), np.zeros(1)).as_text()
        assert (seen, jax.config.jax_default_matmul_precision) == (["highest"], None)
    finally:
        jax.config.update("jax_default_matmul_precision", before)
    products = [line for line in step.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_sweep_of_users_tasks_joins_its_hosts_before_it_runs_their_code(monkeypatch):
    started = []
    monkeypatch.setattr(devices, "start_for", lambda runs, hardware: started.append(hardware))
    split_hardware({"scenario": ["a:f", "a:g"], "coordinator": "127.0.0.1:1"})
    assert [hardware.coordinator for hardware in started] == ["127.0.0.1:1"]
