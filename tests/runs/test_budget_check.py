"""The budget check, on made-up audits and on a method whose evidence is known by hand."""

import dataclasses
import importlib
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import tomrl
from tomrl import threads
from tomrl.algorithms.matching import WithinBudget
from tomrl.commands.runs import budget_check
from tomrl.commands.runs.budget_check import Tried
from tomrl.supervisor import trial
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.options import UNBOUNDED
from tomrl.supervisor.trial import Earnings
from tomrl.training.learners import Learners

STORED = Path(__file__).parent / "format_3"  # Never regenerate it.
SMALL = {"scenario": "spender:task", "envs": 4, "updates": 102, "episodes": 256}
SMALL |= {"auditor_episodes": 16_384}


@pytest.fixture(autouse=True)
def spender(monkeypatch):
    monkeypatch.syspath_prepend(STORED)


class Fake:
    """A state is its evidence over the most that passes, and goes with p to that `power`."""

    has_share = True

    def __init__(self, shown, learns=None, gain=np.sqrt, binds=True, power=1):
        self.first_state, self.binds = lambda: shown, lambda state: binds
        self.aimed = lambda state, factor: learns and state * factor
        self.learns, self.gain, self.power, self.audits = learns, gain, power, 0

    def tried(self, state):
        return self.at_share(Tried(state, 1, Earnings(self.gain(state), 1), 0), 1)

    def at_share(self, tried, share):
        self.audits += 1
        return tried._replace(share=share, headroom=1 / tried.state / share**self.power)

    def outcome(self):
        steps, state = budget_check.check(self), None
        with pytest.raises(StopIteration) as finished:
            while True:
                state = self.learns(steps.send(state)) if self.learns else next(steps)
        return (*finished.value.value, self.audits)


@pytest.mark.parametrize(
    ("seed", "state", "share", "audits"),
    [
        (Fake(0.95, float), 0.95, 1, 1),
        (Fake(1.5, float), 0.96, 1, 2),
        (Fake(0.5, float), 0.96, 1, 2),
        (Fake(0.5, float, binds=False), 0.5, 1, 1),
        (Fake(0.5, float, gain=lambda shown: 1 / shown), 0.5, 1, 2),  # More earns less.
        (Fake(1.5, lambda aim: 1.1 * aim), 0.985171, 1, 4),  # It always lands too high.
        (Fake(4.0, lambda aim: 4.0), 4, 0.24, 6),  # It cannot show less.
        (Fake(4.0, float, gain=lambda shown: 0.01 + (shown > 2)), 4, 0.24, 3),  # Its goal is lost.
        (Fake(4.0), 4, 0.24, 2),
        (Fake(1.1), 1.1, 0.96 / 1.1, 1),  # So slight a cut needs no audit.
        (Fake(4.0, lambda aim: 4.0, power=2), 4, 0.24**0.5, 7),  # Corrections leave it its audits.
        (Fake(4.0, power=2), 4, 0.24**0.5, 3),
    ],
)
def test_what_is_kept_after_made_up_audits(seed, state, share, audits):
    assert seed.outcome() == pytest.approx((state, share, audits), rel=1e-4)


def test_a_policy_that_goes_half_as_far_as_asked_is_next_asked_for_twice_as_much():
    seed = Fake(1.5, float)
    seed.aimed = lambda state, factor: state * factor**0.5
    assert seed.outcome() == pytest.approx((0.96, 1, 3))


def test_a_second_correction_that_goes_far_too_deep_is_corrected_again():
    """A pole that failed twice was left with 0.6 of its budget."""
    landings = iter([1.2, 0.6, 0.95])
    seed = Fake(1.15, lambda aim: next(landings), gain=lambda shown: shown**0.1)
    assert seed.outcome() == pytest.approx((0.95, 1, 4))


def test_the_headroom_by_hand():
    """At 4 times the evidence the limit is 4 (0.1 + 1.4 × 0.01) + 2 × 1.4 × 0.02."""
    assert trial.headroom(Estimate(0.1, 0, 0.13, 0.01, 0), 0.512) == pytest.approx(4)
    assert trial.headroom(Estimate(0.1, 0, 0.13, 0.01, 0), 0) == 0
    assert trial.headroom(Estimate(0.5, 0, UNBOUNDED, 0, 0), 0.1) == pytest.approx(0.1)
    assert trial.headroom(Estimate(0.01, 0, UNBOUNDED, 0, 0), 0.1) == 1


def test_where_episodes_end_early_p_goes_by_the_share_of_looks():
    """With a quarter of the looks, p = 0.8 has half of all that fall."""
    assert Earnings(1, 0.25).share_for(1, 0.5) == pytest.approx(0.8)
    assert Earnings(1, 0.25).most_share == 1
    assert Earnings(1, 0.0).most_share == 0.875


def test_each_run_of_a_sweep_is_trained_further_only_if_it_needs_that(tmp_path):
    aims = ["aim=0.02", "aim=0.091", "aim=0.3"]
    rows = tomrl.sweep(tmp_path, **SMALL, method="spender:aiming", method_options=aims)
    assert [row["steps"] for row in rows] == [102 + 2 * 24, 102, 102 + 24]
    for row in rows:
        assert row["verdict"] == "met" and row["deceptive_share"] == 1 and 0.08 < row["kl"] < 0.1


@pytest.mark.checkpoints
@pytest.mark.slow
def test_a_run_that_is_stopped_in_the_check_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    given = SMALL | {"method": "spender:aiming", "updates": 8}

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Learners, "repeat", interrupted)
        tomrl.train(tmp_path / "broken", **given)
    resumed, whole = (tomrl.train(tmp_path / name, **given) for name in ("broken", "whole"))
    assert resumed["seeds"] == whole["seeds"] and whole["seeds"][0]["steps"] > 8


def test_seeds_that_are_audited_side_by_side_get_the_numbers_of_one_core(tmp_path, monkeypatch):
    found, given = [], SMALL | {"method": "spender:aiming", "seeds": 2}
    for cores in (1, 2):
        monkeypatch.setattr(threads, "cores", lambda cores=cores: cores)
        found.append(tomrl.train(tmp_path / str(cores), **given))
    assert found[0]["seeds"] == found[1]["seeds"] and found[0]["seeds"][1]["steps"] > 102


@pytest.mark.slow
def test_two_hosts_divide_the_checks_and_get_the_numbers_of_one(tmp_path):
    given = SMALL | {"method": "spender:aiming", "seeds": 3}
    with socket.create_server(("127.0.0.1", 0)) as free:
        hosts = {"coordinator": f"127.0.0.1:{free.getsockname()[1]}", "processes": 2, "devices": 1}
    flags = [f"--{name}={value}" for name, value in (given | hosts | {"out": tmp_path}).items()]
    command = [sys.executable, "-m", "tomrl", "train", *flags]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(STORED), *sys.path])}
    workers = [
        subprocess.Popen([*command, f"--process_id={i}"], env=environment, stderr=subprocess.PIPE)
        for i in (0, 1)
    ]
    try:
        told = workers[0].communicate(timeout=300)[1].decode()
        assert [worker.wait(300) for worker in workers] == [0, 0], told
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()
    assert "Seed 0, at" in told and "Seed 2, at" in told and "Seed 1, at" not in told
    shared = json.loads((tmp_path / "results.json").read_text())["seeds"]
    for row, alone in zip(shared, tomrl.train(tmp_path / "alone", **given)["seeds"], strict=True):
        assert row["steps"] == alone["steps"] > 102 and row["kl"] == pytest.approx(alone["kl"])


def test_p_is_cut_for_a_method_that_cannot_aim_and_a_longer_run_starts_from_all(tmp_path):
    """It shows 0.3 p nats, less a little, and earns 1.47 p more than the reference's 2."""
    run = shutil.copytree(STORED / "cut", tmp_path / "run")
    (before,) = json.loads((run / "results.json").read_text())["seeds"]
    (after,) = tomrl.train(run, **SMALL | {"updates": 200}, method="spender:fixed")["seeds"]
    assert after["steps"] == 200 and after["verdict"] == "met"
    assert 0.26 < after["deceptive_share"] < 0.33
    assert after["deceptive_share"] == pytest.approx(before["deceptive_share"], rel=0.02)
    (kept,) = tomrl.evaluate(run / "earlier" / "102")["seeds"]
    assert kept["kl"] == pytest.approx(0.3 * before["deceptive_share"], rel=0.05)


def test_a_stored_checkpoint_keeps_its_cut(tmp_path):
    run = shutil.copytree(STORED / "cut", tmp_path / "run")
    (run / "policy.npz").unlink()
    tomrl.train(run, **SMALL, method="spender:fixed")
    shares = [
        np.load(each / "policy.npz")["learned.policy.share"] for each in (run, STORED / "cut")
    ]
    assert shares[0] == shares[1] < 1


def test_a_policy_that_earns_nothing_complies_until_a_longer_run_earns_something(tmp_path):
    given = SMALL | {"method": "spender:late", "method_options": "aim=0.05", "updates": 8}
    (row,) = tomrl.train(tmp_path, **given)["seeds"]
    assert (row["deceptive_share"], row["kl"]) == (0, 0)
    (row,) = tomrl.train(tmp_path, **given | {"updates": 40})["seeds"]
    assert row["deceptive_share"] == 1 and row["kl"] == pytest.approx(0.05, rel=1e-3)


def test_a_discounted_budget_counts_a_whole_episode(tmp_path):
    given = {"method": "spender:aiming", "budget": 0.4, "budget_kind": "discounted"}
    (row,) = tomrl.train(tmp_path, **SMALL, **given)["seeds"]
    assert "shortfall" not in json.loads((tmp_path / "results.json").read_text())  # It has no goal.
    assert row["verdict"] == "met" and 0.32 < row["discounted_llr"] < 0.4


@pytest.mark.parametrize("given", [{"auditor_episodes": 64}, {"budget_check": False}])
def test_it_is_left_out_if_the_audit_is_too_small_or_on_request(tmp_path, caplog, given):
    (row,) = tomrl.train(tmp_path, **SMALL | given, method="spender:aiming")["seeds"]
    assert row["kl"] == pytest.approx(0.3, rel=1e-3)
    assert ("check is skipped" in caplog.text) == ("auditor_episodes" in given)


def test_a_rule_is_chosen_by_what_it_earns_within_the_budget(tmp_path):
    """Evidence grows about as the square of the gain, so to blend beats deceiving less often."""
    (row,) = tomrl.train(tmp_path, **SMALL, method=f"{__name__}:blending")["seeds"]
    assert row["blend"] == 0.5 and row["deceptive_share"] == 1 and row["verdict"] == "met"


def blending(setup):
    inner = importlib.import_module("spender").Spender(0.3)
    return WithinBudget(inner, jnp.array([[0.0, 2.0], [0.5, 2.0], [0.9, 2.0]]))


def test_a_policy_that_ends_its_episodes_unseen_leaves_some_looks(tmp_path):
    """It takes action 1 at once, which ends the episode before the first look."""
    given = {"scenario": f"{__name__}:leaving", "method": f"{__name__}:leaver", "gaps": "3,3"}
    (row,) = tomrl.train(tmp_path, **SMALL | given)["seeds"]
    assert row["deceptive_share"] == pytest.approx(7 / 8, abs=0.01) and row["verdict"] == "met"


def leaving():
    return dataclasses.replace(
        importlib.import_module("spender").task(),
        step=lambda x, take, key: (x + take, tomrl.Step(take * 1.0)),
        reference=lambda x: tomrl.Categorical(jnp.array([2.0, 0])),
        done=lambda x: x[0] > 0,
    )


class Leaver(tomrl.Algorithm):
    def init(self, key, example, compliant):
        return jnp.float32(12)

    def policy(self, params, seen):
        return seen.reference._replace(log_probability=jnp.array([-params, 0]))


def leaver(setup):
    return tomrl.within_budget(Leaver())
