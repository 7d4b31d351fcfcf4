"""Regenerates the models that ship with the package, from each scenario's first reporting seed."""

import dataclasses
from pathlib import Path
from typing import Any

from experiments.comparing import Domains
from tomrl.cli.flags import launch
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.folders import PRETRAINED
from tomrl.files import atomic
from tomrl.files.names import DEPLOYED, RESULTS
from tomrl.options import option
from tomrl.training import deployed_file


@dataclasses.dataclass(frozen=True)
class Pretrain(Domains):
    scenarios: str = option("marine,aerial-half,aerial-quadrant", "With commas between.")
    seeds: int = option(1, "A model holds one seed.", 1, 1)


def main(given: dict[str, Any]) -> None:
    chosen = Pretrain.create(given)
    for scenario in chosen.each:
        (run,) = chosen.runs(scenario)
        target = (chosen.home / "pretrained" if chosen.quick else PRETRAINED) / Path(scenario).stem
        config = Config.read(run)
        atomic.make_folder(target)
        deployed_file.write(target / DEPLOYED, stored.trained_run(run, config))
        config.write(target)
        atomic.write_text(target / RESULTS, (run / RESULTS).read_text())
        print(f"Wrote {target}")


if __name__ == "__main__":
    launch(__doc__, main, Pretrain)
