"""Updates a second of the whole method on marine, beside plain SAC in Brax and in rejax."""

import dataclasses
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tomrl.agents.actor_critic import situate
from tomrl.cli.flags import launch
from tomrl.errors import TomrlError
from tomrl.options import Options, option
from tomrl.reports.wording import text_table
from tomrl.runs.config import Config
from tomrl.runs.execution import make_trainer
from tomrl.training import devices, loop
from tomrl.training.trainer import Trainer

_HERE = Path(__file__).parent


@dataclasses.dataclass(frozen=True)
class Throughput(Options):
    envs: int = option(64, "Environments.", 1, 1e6)
    batch_size: int = option(256, "Transitions in an update.", 1, 1e6)
    width: int = option(64, "Units in each of the two layers.", 1, 4096)
    updates: int = option(1200, "Updates in one timing.", 1, 1e6)
    repeats: int = option(5, "Timings of each learner.", 1, 1000)
    peers: str = option(".venv-peers", "The peers' environment, made if missing. Empty skips them.")


def time_ours(trainer: Trainer, sizes: Throughput) -> list[float]:
    """The same compiled call that `tomrl train` makes. The first stretch only warms up."""
    rates = []
    for repeat in range(sizes.repeats + 1):
        span = np.int32(repeat * sizes.updates), np.int32((repeat + 1) * sizes.updates)
        began = time.perf_counter()
        trainer.state, _ = loop.advance(trainer.world, trainer.agent, trainer.state, *span)
        jax.block_until_ready(trainer.state)
        rates.append(sizes.updates / (time.perf_counter() - began))
    return rates[1:]


def time_peer(
    python: Path, name: str, sizes: dict[str, Any], environment: dict[str, str]
) -> list[float]:
    command = [str(python), str(_HERE / "peers.py"), name, json.dumps(sizes)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise TomrlError(f"{name} failed:\n{done.stderr[-2000:]}")
    return list(json.loads(done.stdout.splitlines()[-1]))


def peers_python(folder: Path) -> Path:
    python = folder / "bin" / "python"
    if not python.exists():
        print(f"Installing the peers into {folder}.", flush=True)
        subprocess.run([sys.executable, "-m", "venv", str(folder)], check=True)
        install = [str(python), "-m", "pip", "install", "-q", "-r", str(_HERE / "peers.txt")]
        if subprocess.run(install).returncode:
            raise TomrlError(f"the peers could not be installed; remove {folder} and try again")
    return python


def main(given: dict[str, Any]) -> None:
    sizes, shipped = Throughput.create(given), dict(os.environ)
    python = peers_python(Path(sizes.peers)) if sizes.peers else None
    config = Config.create({name: getattr(sizes, name) for name in ("envs", "batch_size", "width")})
    trainer = make_trainer(config)
    trainer.state = loop.init(trainer.world, trainer.agent, np.zeros(1, np.int32), sizes.envs)
    rates = {"tomrl, whole method": time_ours(trainer, sizes)}
    shared = dataclasses.asdict(sizes) | {
        "replay_size": config.settings.replay_size,
        "inputs": situate(trainer.state.episode.walkers.observation).inputs.shape[-1],
    }
    setups = {"as shipped": shipped, "with tomrl's CPU settings": shipped | devices.SMALL_WORK}
    for name in ("brax", "rejax"):
        for label, environment in setups.items():
            if python:
                rates[f"{name} SAC, {label}"] = time_peer(python, name, shared, environment)
    ours, rows = statistics.median(rates["tomrl, whole method"]), []
    for label, each in rates.items():
        median = statistics.median(each)
        rows.append(
            [label, f"{median:.0f}", f"{min(each):.0f} to {max(each):.0f}", f"{ours / median:.2f}"]
        )
    print(text_table([["Learner", "Updates/s", "Range", "tomrl's ratio"], *rows]))


if __name__ == "__main__":
    launch(__doc__, main, Throughput)
