"""A run of many seeds on all cores, against one seed on one core. Both start from a full cache."""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import processes
from tomrl.cli.flags import launch
from tomrl.options import Options, option
from tomrl.reports.wording import text_table
from tomrl.threads import cores


@dataclasses.dataclass(frozen=True)
class Sweeping(Options):
    scenario: str = option("marine", "The task to train.")
    seeds: int = option(8, "Seeds of the larger run.", 2, 4096)


def main(given: dict[str, Any]) -> None:
    chosen, rows = Sweeping.create(given), [["Seeds", "Cores", "Seconds", "CPU seconds", "Peak MB"]]
    with tempfile.TemporaryDirectory() as name:
        for seeds, count in (1, 1), (chosen.seeds, cores()):
            flags = f"--scenario={chosen.scenario}", f"--seeds={seeds}", "--seed=600"
            for turn in "cold", "warm":
                command = "-m", "tomrl", "train", *flags, f"--out={turn}-{seeds}"
                spent = processes.python(Path(name), *command, cores=count)
            rows.append([str(seeds), str(count), *(f"{each:,.0f}" for each in spent[:3])])
    print(text_table(rows))


if __name__ == "__main__":
    launch(__doc__, main, Sweeping)
