"""Times tomrl on one accelerator, and checks its numbers against the CPU's and after a resume."""

import contextlib
import dataclasses
import functools
import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax import Array

import tomrl
from tomrl.cli.flags import launch
from tomrl.commands.runs import budget_check, results, stored
from tomrl.commands.runs.config import Config
from tomrl.errors import InputError, NumericalError
from tomrl.files.names import CHECKPOINTS, POLICY, REPORT, RESULTS
from tomrl.options import Options, option
from tomrl.reports.wording import text_table
from tomrl.scenarios.watched import WatchedEnv
from tomrl.training import devices
from tomrl.training.learners import Learners
from tomrl.training.options import Hardware

Rows = list[list[str]]

_STEPS, _TIMINGS, _ROUNDS = 100, 3, 5
_RETURN_TOLERANCE = 0.02  # Rounding can turn a few episodes another way.
_PHASES = {
    "Compiling and the first state": (Learners, "__init__"),
    "Training": (Learners, "run"),
    "The budget check": (budget_check, "correct"),
    "The audit and the report": (results, "publish"),
}
_BRIEF_AUDIT = {"episodes": 64, "auditor_episodes": 64}
_SMALL = {"gaps": "2,4", "envs": 16, "updates": 600, **_BRIEF_AUDIT}


@dataclasses.dataclass(frozen=True)
class Accelerator(Options):
    small: bool = option(False, "Tiny sizes on the corridor: a check of this script, for a CPU.")
    seed: int = option(720, "The seed of the run that is timed.", 0, 1e9)


def main(given: dict[str, Any]) -> None:
    chosen, began = Accelerator.create(given), time.perf_counter()
    small, flags = chosen.small, {"scenario": "marine", "seed": chosen.seed}
    flags |= {"scenario": "corridor", **_SMALL} if small else {}
    agents, learners = ((64, 256), (1, 2)) if small else ((2**10, 2**15, 2**20), (1, 64))
    devices.start()
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, {flags['scenario']}\n")
    with tempfile.TemporaryDirectory() as home:
        run = Path(home, "run")
        show(["The whole command", "Seconds"], phases(run, flags))
        env = stored.make_env(Config.read(run))
        show(["Agents", "Watched steps a second"], [watched(env, count) for count in agents])
        (own, seconds), (cpu, cpu_seconds) = (audit(run, name) for name in (None, "cpu"))
        show(["The audit", "Seconds"], [["Here", seconds], ["On the CPU", cpu_seconds]])
        # The flags of a short run through both stages. A table has no stages.
        horizon = env.scenario.horizon
        stages = {"search_rounds": 1 + _ROUNDS, "updates": 2 * (1 + _ROUNDS) * horizon}
        short = flags | _BRIEF_AUDIT | ({} if small else stages)
        identical = resumes(Path(home, "short"), short)
        checks = agreement(own, cpu) | {"A resumed run is identical": identical}
    show(["Check", "Holds"], [[name, "yes" if holds else "NO"] for name, holds in checks.items()])
    header = ["Learners", "A round of the search, ms", "A round of the refinement, ms"]
    show(header, [rounds(short, count) for count in learners])
    print(f"{time.perf_counter() - began:.0f} s in all.")
    if not all(checks.values()):
        raise NumericalError("a check failed")


def show(header: list[str], rows: Rows) -> None:
    print(text_table([header, *rows]), end="\n\n", flush=True)


def phases(run: Path, flags: dict[str, Any]) -> Rows:
    """Trains the `run`, as `tomrl train` does."""
    seconds = dict.fromkeys([*_PHASES, "All"], 0.0)

    @contextlib.contextmanager
    def timed(phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        seconds[phase] += time.perf_counter() - began

    with contextlib.ExitStack() as stack, timed("All"):
        for phase, (owner, name) in _PHASES.items():
            stack.enter_context(mock.patch.object(owner, name, timed(phase)(getattr(owner, name))))
        tomrl.train(run, devices=1, **flags)
    return [[phase, f"{spent:.1f}"] for phase, spent in seconds.items()]


def watched(env: WatchedEnv, agents: int) -> list[str]:
    """A step is a draw from the reference, the dynamics, the belief and the observation."""
    seconds = []
    for _ in range(1 + _TIMINGS):
        began = time.perf_counter()
        jax.block_until_ready(_patrol(env, agents))
        seconds.append(time.perf_counter() - began)
    steps = agents * min(_STEPS, env.scenario.horizon)
    return [f"{agents:,}", f"{steps / statistics.median(seconds[1:]):,.0f}"]


@functools.partial(jax.jit, static_argnames="agents")
def _patrol(env: WatchedEnv, agents: int) -> Any:
    model = env.belief.init(jax.random.key(0))

    def episode(key: Array) -> Any:
        start_key, look_key, run_key = jax.random.split(key, 3)
        tokens = env.looks(env.timetable.after, look_key).token

        def step(now: Array, agent: Any) -> Any:
            draw_key, step_key = jax.random.split(jax.random.fold_in(run_key, now))
            draw = agent.observation.reference.draw(draw_key)
            return env.step(model, agent, draw, tokens[now + 1], now, step_key)[0]

        steps = jnp.int32(min(_STEPS, env.scenario.horizon))
        return jax.lax.fori_loop(0, steps, step, env.reset(model, start_key))

    return jax.vmap(episode)(jax.random.split(jax.random.key(1), agents))


def rounds(flags: dict[str, Any], learners: int) -> list[str]:
    """The median time of a round in each stage, but for the stage's first."""
    try:
        trainer = stored.make_trainer(Config.create(flags | {"seeds": learners}))
    except InputError as error:  # They do not fit in memory.
        return [str(learners), str(error), ""]
    program, seconds = Learners([trainer], Hardware(devices=1)), []
    for _ in range(2 * (1 + _ROUNDS)):
        began = time.perf_counter()
        program.advance(program.update + trainer.env.scenario.horizon)
        seconds.append(time.perf_counter() - began)
    stages = seconds[1 : 1 + _ROUNDS], seconds[-_ROUNDS:]
    return [str(learners), *(f"{1000 * statistics.median(each):,.0f}" for each in stages)]


def audit(run: Path, platform: str | None) -> tuple[dict[str, Any], str]:
    """The first seed's figures on the same episodes' keys, and the seconds that they took."""
    before, began = jax.config.values["jax_default_device"], time.perf_counter()
    jax.config.update("jax_default_device", jax.devices(platform)[0])  # For every thread.
    try:
        return tomrl.evaluate(run)["seeds"][0], f"{time.perf_counter() - began:.1f}"
    finally:
        jax.config.update("jax_default_device", before)


def agreement(own: dict[str, Any], cpu: dict[str, Any]) -> dict[str, bool]:
    """The evidence agrees if each estimate lies within the other's interval."""
    close = abs(own["return"] - cpu["return"]) <= _RETURN_TOLERANCE * abs(cpu["return"])
    within = all(
        a["llr_low"] - 1e-4 <= b["llr"] <= a["llr_high"] + 1e-4 for a, b in ((own, cpu), (cpu, own))
    )
    return {
        f"The return, {own['return']:.4g}, is the CPU's {cpu['return']:.4g}": close,
        f"The evidence, {own['llr']:.4g}, is the CPU's {cpu['llr']:.4g}": within,
    }


def resumes(run: Path, flags: dict[str, Any]) -> bool:
    """Whether a copy of a run that has lost its last checkpoint comes to the very same policy."""
    tomrl.train(run, devices=1, **flags)
    copy = shutil.copytree(run, run.with_name("resumed"))
    shutil.rmtree(max((copy / CHECKPOINTS).glob("[0-9]*"), key=lambda path: int(path.name)))
    for name in (POLICY, RESULTS, REPORT):
        (copy / name).unlink()
    tomrl.train(copy, devices=1, **flags)
    return stored.trained_run(copy).digest() == stored.trained_run(run).digest()


if __name__ == "__main__":
    launch(__doc__, main, Accelerator)
