"""Where runs and results lie. Nothing in a folder is overwritten."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tomrl.commands.runs.config import Config
from tomrl.errors import InputError, unknown_name
from tomrl.files import atomic, claims
from tomrl.files.names import CHECKPOINTS, CONFIG, EVENTS, METRICS, REPORT, RESULTS, SCENARIO
from tomrl.files.paths import PathLike as PathLike
from tomrl.files.paths import local_path
from tomrl.files.text import read_json, read_npz
from tomrl.scenarios import registry

PRETRAINED = Path(__file__).parents[2] / "pretrained"
EARLIER = "earlier"  # The audits of a run that was then trained for longer.


def find_run(run: PathLike) -> Path:
    """The folder of a run, which `pretrained:SCENARIO` finds inside the package."""
    kind, _, name = os.fspath(run).partition(":")
    if kind.lower() != "pretrained":
        return local_path(run, "run")
    known = [f"pretrained:{path.parent.name}" for path in sorted(PRETRAINED.glob(f"*/{CONFIG}"))]
    if f"pretrained:{name}" not in known:
        raise unknown_name("--run", os.fspath(run), known)
    return PRETRAINED / name


def refuse_other_results(folder: Path, request: Mapping[str, Any] | None, names: list[str]) -> None:
    """Results are written again only for the very request that gave them, which loses nothing.

    The first of the files in `names` records the request.
    """
    with contextlib.suppress(InputError):
        if request and read_json(folder / names[0]).get("request") == request:
            return
    atomic.refuse_existing((folder / name for name in names), "choose another --out")


@contextlib.contextmanager
def claim_results(
    folder: Path, request: Mapping[str, Any] | None, names: list[str]
) -> Iterator[Path]:
    """Holds `folder` for a command that will write the files in `names` there."""
    with claims.claim(folder):
        refuse_other_results(folder, request, names)
        yield folder


def settle(folder: Path, config: Config) -> Config:
    """The run that `folder` holds or may take. It refuses to mix two runs, and writes nothing.

    A request for more updates, and for nothing else that is new, lengthens the run.
    """
    if not (folder / CONFIG).exists():
        names = [CHECKPOINTS, METRICS, EVENTS, RESULTS, REPORT]
        if not _holds_scenario(folder, config):
            names.append(SCENARIO)
        atomic.refuse_existing((folder / name for name in names), "choose another --out")
        return config
    stored = Config.read(folder)
    longer = "updates" in config.given and config.settings.updates > stored.settings.updates
    if longer and len(stored.laws) == 1:  # A second law's turn has come at a share of the run.
        settings = dataclasses.replace(stored.settings, updates=config.settings.updates)
        given = tuple(sorted({*stored.given, "updates"}))
        lengthened = dataclasses.replace(stored, settings=settings, given=given)
        if not config.differences(lengthened):
            return lengthened
    if differences := config.differences(stored):
        listing = "".join(f"\n  {line}" for line in differences)
        raise InputError(f"{folder} holds a different run; choose another --out.{listing}")
    return stored


@contextlib.contextmanager
def claim(folder: Path, config: Config) -> Iterator[None]:
    """Makes `folder` this run's, and keeps any other process from training in it."""
    with claims.claim(folder):
        if (settled := settle(folder, config)) is config:
            config.write(folder)
        elif (before := Config.read(folder).settings.updates) < settled.settings.updates:
            _set_aside(folder, folder / EARLIER / str(before))
            settled.write(folder)
        yield


def _set_aside(folder: Path, place: Path) -> None:
    """Left where they are, the shorter run's results would pass for the longer one's."""
    for name in (RESULTS, REPORT):
        if (folder / name).exists():
            atomic.make_folder(place)
            (folder / name).replace(place / name)


def _holds_scenario(folder: Path, config: Config) -> bool:
    """Whether a start of this run was stopped between writing its two files."""
    try:
        found = registry.from_arrays(read_npz(folder / SCENARIO))
    except (KeyError, ValueError):
        return False
    return config.definition.matches(found)
