"""The speed of the parts: the age filter beside NumPy, the vehicles, monitor and the solver."""

import dataclasses
import functools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax import Array
from numpy.typing import NDArray

from tomrl.belief import age_filter, laws
from tomrl.belief.renewal import Channel, sample_looks
from tomrl.cli.flags import launch
from tomrl.errors import NumericalError, TomrlError
from tomrl.files import atomic
from tomrl.options import Options, option
from tomrl.scenarios import registry
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.finite.definition import random_mdp
from tomrl.training import devices

_AGENTS, _STEPS, _HIT, _FALSE = 4096, 200, 0.9, 0.02


@dataclasses.dataclass(frozen=True)
class Components(Options):
    part: str = option(
        "all", "What is timed.", names=["all", "filter", "vehicles", "monitor", "solver"]
    )


def rate(run: Callable[[], Any]) -> tuple[float, Any]:
    """Agent-steps a second, as the median of three runs after one to warm up; and the result."""
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        result = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)
    return _AGENTS * _STEPS / float(np.median(seconds[1:])), result


def numpy_filter(hazard: NDArray[Any], tokens: NDArray[Any]) -> NDArray[Any]:
    """b̂[step, agent] for tokens that are one step late."""
    ages, beliefs = np.zeros((_AGENTS, hazard.size), np.float32), np.zeros(tokens.shape, np.float32)
    ages[:, 0], beliefs[0] = 1, hazard[0]
    for step in range(1, len(tokens)):
        looked = beliefs[step - 1] * np.where(tokens[step], _HIT, 1 - _HIT)
        otherwise = np.where(tokens[step], _FALSE, 1 - _FALSE)
        total = looked + otherwise * (1 - beliefs[step - 1])
        ages[:, 1:] = (ages * (1 - hazard))[:, :-1] * (otherwise / total).astype(np.float32)[
            :, None
        ]
        ages[:, 0] = looked / total
        beliefs[step] = ages @ hazard
    return beliefs


def time_filter() -> None:
    hazard, channel = jnp.float32(laws.uniform(32, 64).hazard()), Channel.create(1, _HIT, _FALSE)
    keys, schedule = (
        jax.random.split(jax.random.key(0), _AGENTS),
        age_filter.make_schedule(hazard, 1),
    )
    tokens = jax.vmap(lambda key: sample_looks(key, hazard, channel, _STEPS).token, out_axes=1)(
        keys
    )

    @jax.jit
    @functools.partial(jax.vmap, in_axes=1, out_axes=1)
    def follow(tokens: Array) -> Array:
        def step(ages: Any, now: tuple[Array, Array]) -> tuple[Any, Array]:
            return age_filter.filter_step(ages, *now, schedule, channel)

        return jax.lax.scan(step, age_filter.start_ages(64, 0), (tokens, jnp.arange(_STEPS)))[1][
            :, 0
        ]

    ours, beliefs = rate(lambda: follow(tokens))
    plain, expected = rate(lambda: numpy_filter(np.asarray(hazard), np.asarray(tokens)))
    if not np.allclose(beliefs, expected, atol=1e-3):
        raise NumericalError("the two filters disagree")
    print(f"Age filter, U = 64: {ours:,.0f} agent-steps/s; in NumPy {plain:,.0f}")


@jax.jit
def patrol(scenario: Scenario, key: Array) -> Any:
    """The reference and the dynamics, for every agent."""

    def step(state: Any, key: Array) -> Any:
        (draw_key, step_key), reference = (
            jax.random.split(key),
            scenario.reference(scenario.public(state)),
        )
        return scenario.step(state, reference.sample(draw_key), step_key)[0]

    def everyone(states: Any, key: Array) -> tuple[Any, None]:
        return jax.vmap(step)(states, jax.random.split(key, _AGENTS)), None

    starts = jax.vmap(scenario.reset)(jax.random.split(key, _AGENTS))
    return jax.lax.scan(everyone, starts, jax.random.split(key, _STEPS))[0]


def time_vehicles() -> None:
    for name in ("marine", "aerial-half"):
        run = functools.partial(patrol, registry.find(name).build(), jax.random.key(0))
        print(f"{name}, reference and dynamics: {rate(run)[0]:,.0f} steps/s")


def time_command(*arguments: str) -> str:
    """The time and peak memory of a whole `tomrl` command, start-up included."""
    began, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "tomrl", *arguments], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.05)
    if process.returncode:
        raise TomrlError(f"tomrl {arguments[0]} failed")
    return f"{time.perf_counter() - began:.0f} s, {peak / 2**30:.2f} GB"


def time_monitor() -> None:
    hazard, channel = jnp.float32(laws.two_humped(8, 24).hazard()), Channel.create(3, _HIT, _FALSE)
    flags = "--delay=3", f"--hit_rate={_HIT}", f"--false_rate={_FALSE}"
    for steps in (40_000, 400_000):
        tokens = sample_looks(jax.random.key(0), hazard, channel, steps).token.astype(int).tolist()
        with tempfile.TemporaryDirectory() as folder:
            atomic.write_csv(Path(folder, "log.csv"), ["step", "token"], enumerate(tokens))
            for model in ("hazard", "lstm"):
                files = f"--log={folder}/log.csv", f"--out={folder}/{model}"
                print(
                    f"monitor, {model}, {steps:,} steps:",
                    time_command("monitor", f"--model={model}", *files, *flags),
                )


def time_solver() -> None:
    for successors in (3, 1000):
        with tempfile.TemporaryDirectory() as folder:
            np.savez(
                f"{folder}/mdp.npz",
                allow_pickle=False,
                **random_mdp(100, 1000, 5, 100, successors).to_arrays(),
            )
            cost = time_command("solve", f"--scenario={folder}/mdp.npz", f"--out={folder}")
            gap = json.loads(Path(folder, "results.json").read_text())["duality_gap"]
        print(f"solve, 1,000 states with {successors} successors: {cost}, gap {gap:.2%}")


def main(given: dict[str, Any]) -> None:
    devices.start()
    for timer in (time_filter, time_vehicles, time_monitor, time_solver):
        if Components.create(given).part in ("all", timer.__name__.removeprefix("time_")):
            timer()


if __name__ == "__main__":
    launch(__doc__, main, Components)
