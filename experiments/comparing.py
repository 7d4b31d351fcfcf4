"""Trains several variants on the same seeds and prints them side by side."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomrl
from tomrl.options import Options, option
from tomrl.reports import wording


@dataclasses.dataclass(frozen=True)
class Seeds(Options):
    out: str = option("runs", "The folder that holds the runs. Finished ones are reused.")
    seeds: int = option(5, "Seeds for each run.", 1, 1000)
    seed: int = option(100, "The first seed. Defaults were tuned on seeds below 100.", 0, 1e9)

    def train(self, scenario: str, name: str, **settings: Any) -> dict[str, Any]:
        print(f"\n{scenario}: {name}", flush=True)
        chosen = {"scenario": scenario, "seeds": self.seeds, "seed": self.seed, **settings}
        return tomrl.train(self.folder(scenario, name), progress=True, **chosen)

    def folder(self, scenario: str, name: str) -> Path:
        return Path(self.out, scenario.rpartition(":")[2], name)

    def methods(self, scenario: str) -> dict[str, dict[str, Any]]:
        return {
            name: self.train(scenario, name, method=name)
            for name in ("tom", "selfish", "compliant")
        }


def show(runs: Mapping[str, Mapping[str, Any]]) -> None:
    print(f"\n{wording.text_table(wording.comparison_rows(runs))}\n")


def share(run: Mapping[str, Any], of: Mapping[str, Any], metric: str) -> float:
    return float(run["summary"][metric]["mean"] / of["summary"][metric]["mean"])
