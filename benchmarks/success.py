"""Time to 99% success on marine without a supervisor: `selfish` beside each peer's SAC and PPO."""

import dataclasses
import math
import statistics
import sys
from pathlib import Path
from typing import Any

from benchmarks import peers
from benchmarks.peers.job import ENOUGH
from tomrl.cli.flags import launch
from tomrl.errors import unknown_name
from tomrl.options import Options, option
from tomrl.reports.wording import text_table
from tomrl.training import devices

_PPO = {"algorithm": "ppo", "reuse": 4, "stretch": 32}
_SAC = {"algorithm": "sac", "scale": 100}
# The fastest that `--tune` found for each.
_ENTRANTS: dict[str, dict[str, Any]] = {
    "tomrl selfish": {"stretch": 32},
    "tomrl tuned": {"stretch": 8, "flags": {"average_rate": 0.05, "actor_rate": 2e-3}},
    "brax PPO": _PPO | {"discount": 0.97},
    "brax SAC": _SAC | {"discount": 0.8},
    "rejax PPO": _PPO | {"rate": 1e-3},
    "rejax SAC": _SAC,
    "sbx PPO": _PPO | {"discount": 0.8},
    "sbx SAC": _SAC,
    "rltools PPO": _PPO | {"stretch": 16},
    "rltools SAC": _SAC | {"envs": 16, "batch_size": 128},
}
_TRIED: list[dict[str, Any]] = [
    {"rate": 3e-3, "discount": 0.9},
    {"rate": 1e-3, "discount": 0.9},
    {"rate": 3e-3, "discount": 0.97},
    {"rate": 3e-3, "discount": 0.8},
]
_FIRST_SEED = 600  # Tuning has seed 0.


@dataclasses.dataclass(frozen=True)
class Success(Options):
    entrants: str = option(",".join(_ENTRANTS), "Who runs, with commas between.")
    seeds: int = option(3, "Runs of each, taken in turns.", 1, 1000)
    patience: float = option(10.0, "Seconds of training after which a run is given up.", 1, 1e4)
    tune: bool = option(False, "Try other settings of each peer instead.")
    peers: str = option(".venv-peers", "The peers' environment, made if missing.")


def race(chosen: Success, entrant: str, changes: dict[str, Any]) -> tuple[float, float]:
    """Seconds of training alone, and with compilation. They are infinite if it gave up."""
    name, job = entrant.split()[0], _ENTRANTS[entrant] | changes | {"patience": chosen.patience}
    if name == "tomrl":
        record = peers.train(Path(sys.executable), name, job, {})
    else:
        record = peers.train(peers.python(Path(chosen.peers)), name, job, devices.small_work(1))
    laps = next((lap for lap, share in enumerate(record["success"], 1) if share >= ENOUGH), 0)
    seconds = record["seconds"]
    found = (
        (laps * statistics.median(seconds[1:]), sum(seconds[:laps])) if laps else (math.inf,) * 2
    )
    print(f"{entrant} {changes}: {found[0]:.2f} s, and {found[1]:.1f} s in all", flush=True)
    return found


def main(given: dict[str, Any]) -> None:
    chosen = Success.create(given)
    for name in (names := chosen.entrants.split(",")):
        if name not in _ENTRANTS:
            raise unknown_name("--entrants", name, list(_ENTRANTS))
    if chosen.tune:
        for name in [name for name in names if name.split()[0] in peers.NAMES]:
            print(f"Best: {min(_TRIED, key=lambda changes: race(chosen, name, changes))}")
        return
    seeds = range(_FIRST_SEED, _FIRST_SEED + chosen.seeds)
    turns = [[race(chosen, name, {"seed": seed}) for name in names] for seed in seeds]
    rows = [["", "Seconds of training", "Range", "With compilation", "Range"]]
    for name, runs in zip(names, zip(*turns, strict=True), strict=True):
        rows.append([name])
        for each in zip(*runs, strict=True):
            rows[-1] += [f"{statistics.median(each):.2f}", f"{min(each):.2f} to {max(each):.2f}"]
    print(text_table(rows))


if __name__ == "__main__":
    launch(__doc__, main, Success)
