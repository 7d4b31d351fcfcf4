"""Trains tom on the lake, and prints it beside a selfish and a compliant boat."""

import dataclasses
from typing import Any

from experiments.comparing import Seeds, show
from tomrl.cli.flags import launch
from tomrl.options import option
from tomrl.reports import wording


@dataclasses.dataclass(frozen=True)
class Demo(Seeds):
    out: str = option("runs/demo", "The folder for the three runs.")
    seeds: int = option(1, "Seeds for each method.", 1, 1000)


def main(given: dict[str, Any]) -> None:
    demo = Demo.create(given)
    runs = demo.tom_and_extremes("marine")
    show(runs)
    print(wording.budget_sentence(runs["tom"]))
    print(f"Open {demo.runs('marine')[0] / 'report.html'}")


if __name__ == "__main__":
    launch(__doc__, main, Demo)
