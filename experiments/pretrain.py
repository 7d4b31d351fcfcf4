"""Regenerates the models that ship with the package, at their default settings."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

from experiments.comparing import Domains
from tomrl.cli.flags import launch
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.opening import PRETRAINED
from tomrl.files import atomic
from tomrl.files.names import POLICY, RESULTS
from tomrl.options import option

# In `aerial-half`, 934 is the seed of 930 to 934 that the geofence stops least often in simulation.
_SEEDS = {"marine": 930, "aerial-half": 934, "aerial-quadrant": 930}


@dataclasses.dataclass(frozen=True)
class Pretrain(Domains):
    scenarios: str = option(",".join(_SEEDS), "With commas between.")
    seeds: int = option(1, "A model holds one seed.", 1, 1)
    seed: int = option(-1, "The seed of every model; -1 for those that are shipped.", -1, 1e9)


def main(given: dict[str, Any]) -> None:
    chosen = Pretrain.create(given)
    for scenario in chosen.each:
        seed = _SEEDS.get(scenario, -1) if chosen.seed < 0 else chosen.seed
        (run,) = dataclasses.replace(chosen, seed=seed).runs(scenario)
        target = (chosen.home / "pretrained" if chosen.quick else PRETRAINED) / Path(scenario).stem
        config = Config.read(run)
        atomic.make_folder(target)
        for name in (POLICY, RESULTS):
            shutil.copyfile(run / name, target / name)
        config.write(target)
        print(f"Wrote {target}")


if __name__ == "__main__":
    launch(__doc__, main, Pretrain)
