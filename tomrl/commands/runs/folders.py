"""Where runs and results lie. Nothing in a folder is overwritten."""

import contextlib
import dataclasses
import filecmp
import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tomrl.commands.runs.config import Config
from tomrl.commands.runs.opening import policy_file, read_run
from tomrl.errors import InputError
from tomrl.files import atomic, claims
from tomrl.files.names import (
    CHECKPOINTS,
    CONFIG,
    EVENTS,
    METRICS,
    OUTPUTS,
    POLICY,
    REPORT,
    RESULTS,
    SCENARIO,
)
from tomrl.files.paths import PathLike as PathLike
from tomrl.files.text import read_json, read_npz
from tomrl.scenarios import registry, view

EARLIER = "earlier"  # What a run was before it was lengthened, or started anew.
_OF_A_RUN = RESULTS, REPORT, CHECKPOINTS, POLICY, METRICS, EVENTS, "evaluations"

_log = logging.getLogger(__name__)


def refuse_other_results(folder: Path, request: Mapping[str, Any] | None, names: list[str]) -> None:
    """Results are written again only for the very request that gave them, which loses nothing.

    The first of the files in `names` records the request.
    """
    with contextlib.suppress(InputError):
        if request and read_json(folder / names[0], own=True).get("request") == request:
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

    A request for more updates, and for nothing else that is new, lengthens the run. One whose
    learner is gone cannot go on, so the request takes its place.
    """
    if not (folder / CONFIG).exists():
        names = list(OUTPUTS)
        if not _holds_scenario(folder, config):
            names.append(SCENARIO)
        atomic.refuse_existing((folder / name for name in names), "choose another --out")
        return config
    stored = Config.read(folder)
    if stored.settings.sees and stored.settings.sees == config.settings.sees:
        view.check_unchanged(read_run(folder)[0].get("views", {}), stored.definition)
    longer = "updates" in config.given and config.settings.updates > stored.settings.updates
    if longer and len(stored.laws) == 1:  # A second law's turn has come at a share of the run.
        settings = dataclasses.replace(stored.settings, updates=config.settings.updates)
        given = tuple(sorted({*stored.given, "updates"}))
        lengthened = dataclasses.replace(stored, settings=settings, given=given)
        if not config.differences(lengthened):
            return config if stored.learner_is_gone else lengthened
    if differences := config.differences(stored):
        listing = "".join(f"\n  {line}" for line in differences)
        raise InputError(f"{folder} holds a different run; choose another --out.{listing}")
    return config if stored.learner_is_gone and not is_finished(folder, stored) else stored


def is_finished(folder: Path, config: Config) -> bool:
    """Whether `folder` holds this run, trained and audited."""
    if not all((folder / name).exists() for name in (CONFIG, RESULTS, REPORT)):
        return False
    return Config.read(folder).settings.updates == config.settings.updates


@contextlib.contextmanager
def claim(folder: Path, config: Config) -> Iterator[None]:
    """Makes `folder` this run's, and keeps any other process from training in it."""
    with claims.claim(folder):
        settled = settle(folder, config)
        if not (folder / CONFIG).exists():
            settled.write(folder)
        elif not is_finished(folder, settled):
            _carry_on(folder, settled)
        yield


def _carry_on(folder: Path, config: Config) -> None:
    """Puts `config` in the place of the run's own, and keeps what it would make untrue."""
    (document, definition), stored = read_run(folder), Config.read(folder)
    if stored.learner_is_gone:
        place = _keep(folder, stored, _OF_A_RUN)
        _log.warning(
            "%s was trained by a learner that tomrl no longer has. That run is kept whole in %s, "
            "where it still loads, and training starts anew.",
            *(folder, place),
        )
    elif not (folder / POLICY).exists() and (
        file := policy_file(folder, document, definition.build())
    ):
        file.write(folder / POLICY)  # Only the settings as they were written can describe it.
    longer = stored.settings.updates < config.settings.updates
    if longer and any((folder / name).exists() for name in (RESULTS, REPORT)):
        _keep(folder, stored, (RESULTS, REPORT))
    config.write(folder)


def _keep(folder: Path, stored: Config, moved: Iterable[str]) -> Path:
    """Copies the run's policy into `earlier/`, and moves those files there.

    The same call again completes one that was cut short.
    """
    place = folder / EARLIER / str(stored.settings.updates)
    with atomic.storing(place):
        while (place / CONFIG).exists() and not filecmp.cmp(place / CONFIG, folder / CONFIG, False):
            place = place.with_name(f"{place.name}+")  # It holds a run of another learner.
        atomic.make_folder(place)
        for name in (SCENARIO, POLICY, CONFIG):
            if (folder / name).exists():
                with atomic.writing(place / name) as file:
                    file.write((folder / name).read_bytes())
        for name in moved:
            if (folder / name).exists():
                (folder / name).replace(place / name)
    return place


def _holds_scenario(folder: Path, config: Config) -> bool:
    """Whether a start of this run was stopped between writing its two files."""
    try:
        found = registry.from_arrays(read_npz(folder / SCENARIO))
    except (KeyError, ValueError):
        return False
    return config.definition.matches(found)
