"""The exported policies' latency, start-up and memory, and the loop's jitter in real time."""

import dataclasses
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import tomrl
from tomrl.cli.flags import launch
from tomrl.options import Options, option
from tomrl.reports.wording import text_table

# Runs in a new interpreter, as on a robot's computer.
_PROBE = """
import json, sys, time
began = time.perf_counter()
import numpy as np, tomrl.runtime
policy = tomrl.runtime.load(sys.argv[1])
start, records, times = time.perf_counter() - began, policy.metadata["records"], []
for step in range(int(sys.argv[2])):
    if step % policy.horizon == 0:
        policy.reset(step)
    state, token = records[step % len(records)][:2]
    began = time.perf_counter()
    policy.act(state, token)
    times.append(time.perf_counter() - began)
import psutil
memory = psutil.Process().memory_info().rss / 1e6
print(json.dumps([start, memory, *np.quantile(times, [0.5, 0.99])]))
"""


@dataclasses.dataclass(frozen=True)
class Latency(Options):
    steps: int = option(20_000, "Calls of policy.act that are timed.", 100, 1e8)
    run: str = option("", "A run on a room for the loop; by default a short one is trained.")
    loop_steps: int = option(350, "Steps of each flight; 0 skips them.", 0, 350)


def runtime_row(name: str, folder: Path, steps: int) -> list[str]:
    policy = tomrl.export(f"pretrained:{name}", folder / f"{name}.onnx")
    command = [sys.executable, "-c", _PROBE, str(policy), str(steps)]
    start, memory, *times = json.loads(subprocess.check_output(command))
    return [name, *(f"{1000 * each:.3f}" for each in times), f"{start:.2f}", f"{memory:.0f}"]


def jitter_rows(chosen: Latency, folder: Path) -> list[list[str]]:
    """The emulator has a process of its own, and shares the machine with bridge and learner."""
    run = chosen.run or folder / "run"
    if not chosen.run:
        tomrl.train(run, scenario="aerial-half", updates=350)
    policy, rows = tomrl.export(run, folder / "flown.onnx", force=True), []
    scenario = tomrl.runtime.load(policy).metadata["scenario"]
    command = [sys.executable, "-m", "tomrl", "emulate", f"--scenario={scenario}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulator:
        try:
            assert emulator.stdout is not None
            url = next(word for word in emulator.stdout.readline().split() if "://" in word)
            for label, learn in (("frozen", False), ("--learn", True)):
                given = {"learn": learn, "steps": chosen.loop_steps, "tokens": "none"}
                flight = tomrl.serve(policy, url, folder / label, **given)
                jitter = (f"{value:.1f}" for value in flight["jitter_ms"].values())
                rows.append([label, *jitter, str(flight["handovers"])])
        finally:
            emulator.terminate()
    return rows


def main(given: dict[str, Any]) -> None:
    chosen = Latency.create(given)
    with tempfile.TemporaryDirectory() as name:
        rows = [runtime_row(each, Path(name), chosen.steps) for each in ("marine", "aerial-half")]
        print(text_table([["Policy", "Median ms", "p99 ms", "Start s", "MB"], *rows]), flush=True)
        if chosen.loop_steps:
            header = ["Loop", "Median jitter ms", "p99", "Max", "Handovers"]
            print(text_table([header, *jitter_rows(chosen, Path(name))]))


if __name__ == "__main__":
    launch(__doc__, main, Latency)
