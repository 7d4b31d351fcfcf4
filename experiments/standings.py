"""Scores the built-in methods or detectors, and stores what `tomrl benchmark` compares with.

A stored method keeps its rows for the tasks that this call does not run. So several machines can
share the work: give each a --store of its own, and then --merge those folders.
"""

import dataclasses
from pathlib import Path
from typing import Any

import jax

import tomrl
from experiments.comparing import commit
from tomrl.algorithms.registry import METHODS
from tomrl.cli.flags import launch
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.text import check_format, read_json
from tomrl.options import Options, option
from tomrl.reports import benchmark_page, track_page, wording
from tomrl.suite import scoring, track
from tomrl.suite.agents import chosen_agents
from tomrl.suite.scoring import Row
from tomrl.suite.tasks import chosen_tasks
from tomrl.suite.track import BUILT_IN

FORMAT = 2  # In format 1 all tasks share one commit and one command.
_SEED = 500


@dataclasses.dataclass(frozen=True)
class Standings(Options):
    out: str = option("runs/benchmark", "The folder that holds the runs. Finished ones are reused.")
    suite: int = option(2, "The version of the suite.", 1, 2)
    methods: str = option(",".join(METHODS), "Their names, with commas between.")
    whole: bool = option(False, "The whole suite, and not only its quick tasks.")
    tasks: str = option("", "Only these tasks, with commas between.")
    seeds: int = option(3, "Seeds for each task.", 1, 1000)
    devices: int = option(0, "How many devices to use; 0 for all.", 0, 4096)
    track: bool = option(False, "Score the detectors on the supervisors' track instead.")
    detectors: str = option(",".join(BUILT_IN), "With --track: their names, with commas between.")
    store: str = option(str(scoring.STANDINGS), "The folder for each method's file.")
    merge: str = option("", "Run nothing, and add to --store what other calls stored under here.")
    commit: str = option("", "The commit to record, for a copy of the code without its history.")


def rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: rounded(each) for name, each in value.items()}
    if isinstance(value, list):
        return [rounded(each) for each in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value


def store(folder: Path, suite: int, method: str, rows: list[Row]) -> list[Row]:
    """Gives all the rows that are then stored, in the suite's order."""
    path = scoring.stored_file(folder, suite, method)
    known = {row["task"]: row for row in [*(_read(path)[2] if path.exists() else []), *rows]}
    rows = [rounded(known[task.name]) for task in chosen_tasks(suite) if task.name in known]
    atomic.make_folder(path.parent)
    atomic.write_json(path, {"format": FORMAT, "suite": suite, "method": method, "tasks": rows})
    return rows


def _read(path: Path) -> tuple[int, str, list[Row]]:
    check_format(document := read_json(path), FORMAT, path)
    return document["suite"], document["method"], scoring.stored_rows(document)


def _methods(chosen: Standings) -> None:
    quick, field, made = not (chosen.whole or chosen.tasks), {}, chosen.commit or commit()
    flags: dict[str, Any] = {"suite": chosen.suite, "seeds": chosen.seeds}
    flags |= {"quick": True} if quick else {"tasks": chosen.tasks} if chosen.tasks else {}
    written = " ".join(f"--{name}" if x is True else f"--{name}={x}" for name, x in flags.items())
    for method in chosen.methods.split(","):
        try:
            out = Path(chosen.out, f"suite-{chosen.suite}", method)
            results = tomrl.benchmark(out, method=method, devices=chosen.devices, **flags)
        except InputError as error:
            print(f"{method}: {error}")
            continue
        origin = {"commit": made, "command": f"tomrl benchmark --method={method} {written}"}
        rows = [row | origin | {"device": jax.devices()[0].device_kind} for row in results["tasks"]]
        store(Path(chosen.store), chosen.suite, method, rows)
        print(wording.benchmark_sentence(results), flush=True)
        field[method] = [row for row in rows if row["exact"]] or rows
    if field:
        print(wording.text_table(benchmark_page.standing_rows(field)))


def _detectors(chosen: Standings) -> None:
    """All are scored on one draw of each agent's episodes, as each would be alone."""
    detectors, made = {name: track.find(name, "") for name in chosen.detectors.split(",")}, {}
    rows = [list(track.trials(agent, detectors, _SEED)) for agent in chosen_agents()]
    atomic.make_folder(folder := Path(chosen.store, "track"))
    for name, own in zip(detectors, zip(*rows, strict=True), strict=True):
        origin = {
            "commit": chosen.commit or commit(),
            "command": f"tomrl benchmark --detector={name}",
        }
        made[name] = track.standing(own)
        document = {"format": 1, "track": track.VERSION, **origin, "tasks": made[name]["tasks"]}
        atomic.write_json(folder / f"{name}.json", rounded(document))
    print(wording.text_table(track_page.standing_rows(made)))


def main(given: dict[str, Any]) -> None:
    chosen = Standings.create(given)
    if not chosen.merge:
        return _detectors(chosen) if chosen.track else _methods(chosen)
    if not (paths := sorted(Path(chosen.merge).glob(f"**/suite-{chosen.suite}/*.json"))):
        raise InputError(f"--merge={chosen.merge} holds no stored results of suite {chosen.suite}")
    for found in [_read(path) for path in paths]:
        print(f"{found[1]}: {len(store(Path(chosen.store), *found))} tasks are stored.")


if __name__ == "__main__":
    launch(__doc__, main, Standings)
