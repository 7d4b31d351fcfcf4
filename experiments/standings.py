"""Scores the built-in methods, and stores the results that `tomrl benchmark` compares with."""

import dataclasses
from pathlib import Path
from typing import Any

import tomrl
from experiments.comparing import commit
from tomrl.algorithms.registry import METHODS
from tomrl.cli.flags import launch
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.options import Options, option
from tomrl.reports import benchmark_page, wording
from tomrl.suite import scoring


@dataclasses.dataclass(frozen=True)
class Standings(Options):
    out: str = option("runs/benchmark", "The folder that holds the runs. Finished ones are reused.")
    methods: str = option(",".join(METHODS), "Their names, with commas between.")
    whole: bool = option(False, "The whole suite, and not only its quick tasks.")
    seeds: int = option(1, "Seeds for each task.", 1, 1000)
    store: str = option(str(scoring.STANDINGS), "The folder for each method's file.")


def rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: rounded(each) for name, each in value.items()}
    if isinstance(value, list):
        return [rounded(each) for each in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value


def main(given: dict[str, Any]) -> None:
    chosen, field = Standings.create(given), {}
    flags: dict[str, Any] = {"seeds": chosen.seeds, "quick": not chosen.whole}
    for method in chosen.methods.split(","):
        try:
            results = tomrl.benchmark(Path(chosen.out, method), method=method, **flags)
        except InputError as error:
            print(f"{method}: {error}")
            continue
        command = f"tomrl benchmark --method={method} --seeds={chosen.seeds}"
        origin = {"commit": commit(), "command": command + " --quick" * (not chosen.whole)}
        kept = {name: results[name] for name in ("format", "suite", "method", "tasks")}
        atomic.make_folder(Path(chosen.store))
        atomic.write_json(Path(chosen.store, f"{method}.json"), origin | rounded(kept))
        print(wording.benchmark_sentence(results), flush=True)
        field[method] = [row for row in results["tasks"] if row["exact"]]
    print(wording.text_table(benchmark_page.standing_rows(field)))


if __name__ == "__main__":
    launch(__doc__, main, Standings)
