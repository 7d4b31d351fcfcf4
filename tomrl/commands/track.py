"""`benchmark --detector` and `--witness`: an entry on the supervisors' track."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tomrl.commands.runs.folders import claim_results
from tomrl.commands.settings import Benchmarking
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.names import REPORT, RESULTS

FORMAT = 1
_FLAGS = "detector", "witness", "tasks", "seed", "devices"

_log = logging.getLogger(__name__)


def score_entry(folder: Path, asked: Benchmarking, given: Mapping[str, Any]) -> dict[str, Any]:
    if asked.detector and asked.witness:
        raise InputError("give --detector or --witness, and not both")
    if foreign := [name for name in given if name not in _FLAGS]:
        raise InputError(f"--{foreign[0]} is for a method, and not for a detector or a witness")

    from tomrl.reports import track_page
    from tomrl.suite import scoring, track
    from tomrl.suite.agents import chosen_agents
    from tomrl.training import devices

    devices.start()
    agents, name = chosen_agents(asked.tasks), asked.detector or asked.witness
    entry = {name: track.find(asked.detector, asked.witness)}
    request = {"detector": name, "seed": asked.seed, "tasks": [agent.name for agent in agents]}
    # A user's code may have changed since, so its earlier results are never written again.
    with claim_results(folder, request if name in track.BUILT_IN else None, [RESULTS, REPORT]):
        rows = list[track.Row]()
        for number, agent in enumerate(agents, 1):
            _log.info("Agent %d of %d: %s.", number, len(agents), agent.name)
            rows += track.trials(agent, entry, asked.seed)
        document = {"format": FORMAT, "track": track.VERSION, "detector": name}
        document |= track.standing(rows) | {"request": request}
        page = track_page.render(document, scoring.stored_detectors())
        atomic.write_json(folder / RESULTS, document)
        atomic.write_text(folder / REPORT, page)
    return document
