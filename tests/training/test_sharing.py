"""Work that is shared among threads or devices must give what one of them gives."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

from tomrl import kernels, threads


def on_devices(count, script):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "PJRT_NPROC": str(2 * count)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.parametrize("count", [0, 1, 2, 37])
def test_threads_keep_the_order(count):
    assert list(threads.spread(lambda x: x * x, range(count))) == [x * x for x in range(count)]


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(threads.spread(lambda x: 1 / (x - 5), range(9)))


def test_threads_work_side_by_side_and_divide_the_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 4)
    everyone = threading.Barrier(4, timeout=60)

    def inner(_):
        everyone.wait()
        return threading.get_ident()

    found = threads.spread(lambda _: set(threads.spread(inner, range(6))), range(2))
    assert [len(each) for each in found] == [2, 2]


def test_an_error_stops_the_other_threads(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    begun = threading.Event()

    def work(endless):
        while endless:
            begun.set()
            threads.stop_if_abandoned()
        begun.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(threads.spread(work, [False, True]))


def test_three_devices_share_a_mean():
    script = """
import jax, numpy as np
from tomrl.algorithms.sac.batching import shared_mean
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
mean = jax.jit(lambda rows: shared_mean(lambda by, x: by * x.mean(), mesh, 2.0, rows))
assert mean(np.array([1.0, 2, 3, 4, 5, 9])) == 8
"""
    on_devices(3, script)


@pytest.mark.slow
def test_tom_learns_alike_on_two_devices_and_its_replay_stays_where_it_is():
    """Its first round is the same on both. Only replay and round are 48 steps long."""
    script = """
import re, jax, numpy as np
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.training.learners import Learners
from tomrl.training.options import Hardware
sizes = {"envs": 16, "width": 16, "reference_episodes": 64}
config = Config.create({"scenario": "line-graze", **sizes})
actors = []
for hardware in (Hardware(devices=1), Hardware(shard_envs=True), Hardware(shard_batch=True)):
    learners = Learners([stored.make_trainer(config)], hardware)
    learners.advance(50)
    actors.append(jax.device_get(learners.state.agent.learned.search.actor.params))
    gathered = re.findall(r"= (\\S+) all-gather", learners._program.as_text())
    assert not (long := [each for each in gathered if re.search(r"\\b48,(8|32)\\b", each)]), long
for other in actors[1:]:
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=5e-3), actors[0], other)
"""
    on_devices(2, script)


def test_sums_of_products_are_right_in_large_batches():
    """With its default options, jaxlib 0.10.2 gets these wrong by 0.5."""
    rows, matrix = np.random.default_rng(0).normal(size=(32769, 3)), np.eye(3, dtype=np.float32)
    lengths = jax.vmap(lambda row: (jax.numpy.dot(matrix, row) ** 2).sum())
    for compiled in kernels.jit(lengths), jax.jit(lengths):
        np.testing.assert_allclose(compiled(rows), (rows**2).sum(axis=1), atol=1e-4)
