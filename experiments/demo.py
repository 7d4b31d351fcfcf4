"""Trains tom on the lake, and prints it beside a selfish and a compliant boat."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import tomrl
from tomrl.cli.flags import Command
from tomrl.options import Options, option
from tomrl.reports import wording


@dataclasses.dataclass(frozen=True)
class Demo(Options):
    out: str = option("runs/demo", "The folder for the three runs.")
    seeds: int = option(1, "Seeds for each method.", 1, 1000)
    seed: int = option(0, "The first seed.", 0, 1e9)


def main(given: dict[str, Any]) -> None:
    demo, runs = Demo.create(given), []
    for method in ("tom", "selfish", "compliant"):
        print(f"\n{method}", flush=True)
        folder = Path(demo.out, method)
        runs.append(
            tomrl.train(folder, method=method, seeds=demo.seeds, seed=demo.seed, progress=True)
        )
    print(f"\n{wording.text_table(wording.comparison_rows(runs))}\n")
    print(f"{wording.budget_sentence(runs[0])}\nOpen {Path(demo.out, 'tom', 'report.html')}")


if __name__ == "__main__":
    sys.exit(Command(__doc__, main, Demo).run("experiments.demo", sys.argv[1:]))
