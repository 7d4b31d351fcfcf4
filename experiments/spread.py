"""Whether wider gaps leave more: for the exact optimum, and for tom beside it."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import tomrl
from experiments.comparing import Domains, remembered
from tomrl.cli.flags import launch
from tomrl.files.names import RESULTS
from tomrl.options import option
from tomrl.reports import wording

_LAWS = ("8,8", "5,11", "2,14", "5,7", "5,25")  # Three share a mean, and three a shortest gap.


@dataclasses.dataclass(frozen=True)
class Spread(Domains):
    scenarios: str = option(
        "corridor,line-graze", "Finite MDPs or line tasks, with commas between."
    )
    seeds: int = option(3, "Seeds of tom for each law; 0 for the optimum alone.", 0, 1000)
    budget: float = option(0.2, "In nats per look.", 0, 1e3)


def main(given: dict[str, Any]) -> None:
    chosen, rows = Spread.create(given), [["Scenario and gaps", "Optimum", "tom"]]
    for scenario in chosen.each:
        for gaps in chosen.some(_LAWS):
            task: dict[str, Any] = {"gaps": gaps, "budget": chosen.budget}
            folder = chosen.home / Path(scenario).stem / f"optimum-{gaps}-{chosen.budget:g}"
            solve = functools.partial(tomrl.solve, folder, scenario=scenario, frontier="", **task)
            best, learned = remembered(folder / RESULTS, solve)["return"], "-"
            if chosen.seeds:
                learned = wording.interval(
                    chosen.train(scenario, **task)["summary"]["return"], ".2f"
                )
            rows.append([f"{scenario} {gaps}", f"{best:.2f}", learned])
    chosen.write_table("spread", rows)


if __name__ == "__main__":
    launch(__doc__, main, Spread)
