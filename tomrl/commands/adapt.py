"""`adapt`: a run for the world and the supervisor that a robot's own logs show."""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tomrl.adaptation.options import Adapting
from tomrl.backend import single_precision
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.folders import claim_results
from tomrl.commands.runs.opening import find_run, open_run
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.names import (
    ADAPTATION,
    CONFIG,
    OUTPUTS,
    REPORT,
    RESULTS,
    SCENARIO,
)
from tomrl.files.paths import PathLike, local_path, local_paths
from tomrl.files.text import read_json
from tomrl.reports import adaptation as wording
from tomrl.scenarios.step_log import Steps, read_steps
from tomrl.training.options import Hardware

FORMAT = 1
_FILES = [ADAPTATION, CONFIG, SCENARIO, *OUTPUTS]

_log = logging.getLogger(__name__)


@single_precision()
def adapt(
    run: PathLike,
    log: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    progress: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Fits the dynamics and the gap law to a robot's logs, and writes a run for that world.

    Args:
      run: A run's folder, or `pretrained:SCENARIO`. It is only read.
      log: CSV files or flights' folders, as a list or with commas between. A file has a row for
        each step, with `step`, the state, the action, `token` and perhaps `episode`.
      out: The new run's folder.
      progress: Whether to show the progress of training.
      **settings: The flags of `tomrl adapt`, as keywords.

    Returns:
      What the new run's `results.json` holds. `adaptation` says what was fitted, and its `decision`
      is `kept` for the earlier policy, `adapted` for a new one, or `comply` if none passed.

    Raises:
      InputError: If the logs are of another robot, too short, or not explained by any fit. Nothing
        is written then.
    """
    Adapting.create(settings)
    source, folder = find_run(run), local_path(out, "out")
    config = Config.read(source)
    if config.definition.tabular:
        raise InputError(f"{run} is on a finite MDP, whose table has no dynamics to fit")
    try:
        steps, readings = read_steps(local_paths(log, "log"), config.definition)
    except InputError as error:
        names = ", ".join(["step", *config.definition.columns[0], *config.definition.columns[1]])
        raise InputError(
            f"{str(error).removesuffix('.')}. A log of this run's robot has {names:.300}, token."
        ) from None
    for reading in readings:
        _log.info(reading)
    return adapt_steps(
        source, steps, folder, settings, {"run": os.fspath(run), "logs": readings}, progress
    )


def adapt_steps(
    source: Path,
    steps: Steps,
    folder: Path,
    given: Mapping[str, Any],
    about: Mapping[str, Any],
    progress: bool = False,
) -> dict[str, Any]:
    """`about` says where the run and the steps came from."""
    from tomrl.commands.runs import adapting
    from tomrl.commands.runs.findings import Findings
    from tomrl.training import devices

    config = Config.read(source)
    devices.start(config.settings.work, hardware=Hardware.within(given))
    opened = open_run(source)
    adapting.check_start(opened, config)
    if opened.file.update < config.settings.updates:
        raise InputError(f"{source} is not finished; its train command carries on")
    opened.position(given.get("seed"))
    content = (each.tobytes() for each in (*steps[:5], *opened.file.arrays.values()))
    request = {"digest": hashlib.sha256(b"".join(content)).hexdigest()[:16], **given}
    request.pop("devices", None)
    with claim_results(folder, request, _FILES):
        if (folder / REPORT).exists():
            _log.info("%s is already finished.", folder)
            return read_json(folder / RESULTS, own=True)
        try:
            findings = Findings.of(config, opened.env.scenario, steps)
            adaptation = adapting.Adaptation(opened, findings, given, progress)
        except InputError as error:
            raise type(error)(f"{error}. The policy stays as it was.") from None
        document = {"format": FORMAT, "request": request, **about, **findings.document()}
        atomic.write_json(folder / ADAPTATION, document)
        for sentence in wording.findings(document):
            _log.info(sentence)
        return adaptation.write(folder, document)
