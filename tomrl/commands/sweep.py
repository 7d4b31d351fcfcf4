"""`sweep`: `train` over every combination of lists of settings."""

import csv
import itertools
import math
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tomrl.backend import single_precision
from tomrl.commands.runs.config import Config, split_hardware
from tomrl.commands.runs.folders import PathLike, settle
from tomrl.commands.settings import Settings
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.names import LATEX, REPORT
from tomrl.files.paths import local_path

TABLE = "results.csv"
MAX_RUNS = 4096
_LONGEST_NAME = 200


@single_precision()
def sweep(out: PathLike, *, progress: bool = False, **settings: Any) -> list[dict[str, Any]]:
    """Trains a run for every combination of some settings, and writes a report that compares them.

    The same call again resumes, and one with longer lists adds runs.

    Args:
      out: The folder for the runs, their table, the report and its figures.
      progress: Whether to show the progress of training.
      **settings: The flags of `tomrl train`, as keywords. A `list` holds values to sweep.

    Returns:
      The rows of `results.csv`.
    """
    return _sweep(out, progress, settings, True)


def sweep_without_report(
    out: PathLike, *, progress: bool = False, **settings: Any
) -> list[dict[str, Any]]:
    """For a search, whose rounds nobody reads."""
    return _sweep(out, progress, settings, False)


def _sweep(
    out: PathLike, progress: bool, settings: dict[str, Any], reports: bool
) -> list[dict[str, Any]]:
    folder = local_path(out, "out")
    lists = {name: values for name, values in settings.items() if isinstance(values, list)}
    for name, values in lists.items():
        if not values:
            raise InputError(f"--{name} lists no value")
    if (count := math.prod(map(len, lists.values()))) > MAX_RUNS:
        raise InputError(f"these lists make {count:,} runs; the limit is {MAX_RUNS:,}")
    hardware, given = split_hardware(settings, count)
    runs: dict[Path, Config] = {}
    for point in itertools.product(*lists.values()):
        config = Config.create(given | dict(zip(lists, point, strict=True)))
        place = folder / _name(config.settings, sorted(lists))
        if place in runs:
            raise InputError(f"two combinations would share {place}; is a value listed twice?")
        runs[place] = settle(place, config)
    _refuse_other_table(folder / TABLE, [place.name for place in runs])

    from tomrl.commands.runs import sweep_report, training
    from tomrl.commands.solve import solve
    from tomrl.training import layout

    with training.holding(folder, runs, hardware):
        _refuse_other_table(folder / TABLE, [place.name for place in runs])
        rows = _rows(runs, lists, training.train(runs, hardware, progress))
        if layout.leads():
            header = list(dict.fromkeys(name for row in rows for name in row))
            atomic.write_csv(folder / TABLE, header, ([r.get(n, "") for n in header] for r in rows))
        if layout.leads() and reports:
            sweep_report.write(folder, runs, list(lists), solve)
        return rows


def _rows(
    runs: dict[Path, Config], lists: dict[str, Any], finished: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    return [
        {"run": place.name, **{name: getattr(config.settings, name) for name in lists}}
        # The λ that training ends with gives way to the swept one that it starts with.
        | {
            f"final_{name}" if name in lists and name != "seed" else name: x
            for name, x in row.items()
        }
        for (place, config), results in zip(runs.items(), finished, strict=True)
        for row in results["seeds"]
    ]


def _name(settings: Settings, swept: Sequence[str]) -> str:
    name = "+".join(f"{name}={getattr(settings, name)}" for name in swept) or "run"
    name = re.sub(r"[^\w=+,.-]", "_", name, flags=re.ASCII)
    if len(name) <= _LONGEST_NAME:
        return name
    return f"{name[: _LONGEST_NAME - 9]}-{zlib.crc32(name.encode()):08x}"


def _refuse_other_table(path: Path, names: Sequence[str]) -> None:
    """It is written again only if every run in it stays in it."""
    if not path.exists():
        others = (path.with_name(name) for name in (REPORT, LATEX))
        atomic.refuse_existing(others, "choose another --out")
    else:
        listed = {
            row.get("run")
            for row in csv.DictReader(path.read_text("utf-8", "replace").splitlines())
        }
        if not listed or not listed <= set(names):
            raise InputError(
                f"{path} lists other runs and would be overwritten; choose another --out"
            )
