"""`audit`: tests a log of looks against a scenario's reference."""

import hashlib
import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tomrl.backend import single_precision
from tomrl.belief.options import MAX_GAP
from tomrl.bridge.settings import Site
from tomrl.commands.runs.config import checked_supervisor
from tomrl.commands.runs.folders import PathLike, claim_results
from tomrl.errors import InputError, NumericalError
from tomrl.files import atomic
from tomrl.files.names import REPORT, RESULTS
from tomrl.files.paths import local_path
from tomrl.scenarios import registry, view
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.look_log import LookLog, read_looks
from tomrl.supervisor.log_options import LogAudit

if TYPE_CHECKING:
    from tomrl.supervisor.inspection import Findings

FORMAT = 1
LOOKS = "scores.csv"
MAX_SIMULATED = 2 * 10**9  # Steps.

_log = logging.getLogger(__name__)


@single_precision()
def audit(log: PathLike, out: PathLike, **settings: Any) -> dict[str, Any]:
    """Tests each episode of a log of looks against the reference policy.

    Args:
      log: A CSV file of looks, or a boat's GPS log.
      out: The folder for the results.
      **settings: The flags of `tomrl audit`, as keywords.

    Returns:
      What `results.json` holds. `episodes` says whether, when and why each raised the alarm.
    """
    path, folder = local_path(log, "log"), local_path(out, "out")
    chosen = LogAudit.create(settings)
    definition = registry.find(chosen.scenario)
    chosen = checked_supervisor(chosen, settings, definition)
    own, (seen, exact) = definition.place, _seen(chosen, definition)
    origin = Site(chosen.origin).place(own) if chosen.origin else own
    record = read_looks(path, definition, origin, chosen.looks, chosen.delay, seen, exact)
    gaps = np.diff(record.step)[np.diff(record.episode) == 0]
    if exact and (work := chosen.samples * int(gaps[gaps <= MAX_GAP].sum())) > MAX_SIMULATED:
        raise InputError(
            f"{path} needs {work:,} simulated steps; the limit is {MAX_SIMULATED:,}. Split it by "
            "episode, or lower --samples."
        )
    digest = hashlib.sha256(b"".join(column.tobytes() for column in record.looks)).hexdigest()[:16]
    request = {name: x for name, x in vars(chosen).items() if name not in vars(chosen.supervising)}
    request |= chosen.departures | {"looks_digest": digest}
    with claim_results(folder, request, [RESULTS, REPORT, LOOKS]):
        from tomrl.reports import audit_page

        findings, tested = _inspect(path, record, definition, chosen, exact)
        episodes = _episodes(record, findings, -math.log(chosen.false_alarms))
        document = {
            "format": FORMAT,
            "scenario": chosen.scenario,
            "false_alarms": chosen.false_alarms,
            "supervisor": chosen.departures,
            "looks": len(record.step),
            "looks_with_state_tested": tested,
            "states_tested": bool(tested),
            "actions_tested": bool(record.action.size or {*seen} & {*definition.columns[1]}),
            "detected": float(np.mean([episode["detected"] for episode in episodes])),
            **record.account,
            "episodes": episodes,
            "request": request,
        }
        mapped = definition if definition.robot and seen[:2] in ((), ("x", "y")) else None
        page = audit_page.render(path.name, document, mapped, record, findings)
        atomic.write_json(folder / RESULTS, document)
        _write_looks(folder / LOOKS, record, findings)
        atomic.write_text(folder / REPORT, page)
    return document


def _seen(chosen: LogAudit, definition: Definition) -> tuple[tuple[str, ...], bool]:
    """The entries of the view, if there is one, and whether looks show the state as it is."""
    if chosen.sees_end:
        raise InputError("--sees_end means nothing to audit, as a log has no row after an end")
    if not (seen := view.choose(chosen, *definition.columns)):
        return (), True
    if any(each.table is not None for each in seen[0].own):
        raise InputError("audit needs readings that are measurements, so it takes no View's table")
    return seen[0].names, seen[0].names == definition.columns[0] and not any(seen[1])


def _inspect(
    path: Path, record: LookLog, definition: Definition, chosen: LogAudit, exact: bool
) -> tuple["Findings", int]:
    """The findings, and at how many looks the state was tested."""
    from tomrl.scenarios import viewer
    from tomrl.supervisor import inspection, scores
    from tomrl.supervisor.lens import Lens
    from tomrl.training import devices

    devices.start(math.inf)
    scenario, looks = definition.build(), scores.Looks(*record.looks)
    angles = [name for name, unit in definition.units.items() if unit == "rad"]
    seen = None if exact else viewer.create(chosen, scenario)
    lens = Lens.create(scenario, seen, angles) if seen else None
    tested = inspection.states_tested(scenario, looks, chosen, lens)
    if not (tested or record.action.size):
        apart = f"{scores.SHORTEST_GAP} to {MAX_GAP} steps apart"
        within = f"within the horizon of {scenario.horizon:,} steps"
        acts = f"{', '.join(definition.columns[1])}, or " * (exact and not chosen.sees)
        raise InputError(
            f"{path} has nothing to test: it needs {acts}looks "
            + (apart if scenario.audited and exact else within)
        )
    _log.info("%s The state is tested at %s looks.", record.account["reading"], f"{tested:,}")
    findings = inspection.inspect(scenario, looks, chosen, lens)
    if not np.isfinite(findings.evidence).all():
        raise NumericalError("the evidence is not finite, so nothing is written")
    return findings, tested


def _episodes(record: LookLog, findings: "Findings", threshold: float) -> list[dict[str, Any]]:
    """`p_value` is the least false-alarm rate at which the episode would raise the alarm."""
    edges, episodes = np.searchsorted(record.episode, np.arange(len(record.labels) + 1)), []
    for label, first, end in zip(record.labels, edges, edges[1:], strict=False):
        evidence = findings.evidence[first:end]
        detected, alarm = (
            bool(evidence.max() >= threshold),
            first + np.argmax(evidence >= threshold),
        )
        episodes.append(
            {
                "episode": label,
                "detected": detected,
                "step": int(record.step[alarm]) if detected else None,
                "looks": int(end - first),
                "p_value": math.exp(-max(float(evidence.max()), 0.0)),
                "reason": findings.reason(alarm) if detected else None,
            }
        )
    return episodes


def _write_looks(path: Path, record: LookLog, findings: "Findings") -> None:
    channel = np.abs(findings.deviation).argmax(axis=1)
    columns = (
        [record.labels[episode] for episode in record.episode],
        record.step.tolist(),
        findings.evidence.tolist(),
        [findings.channels[index] for index in channel],
        findings.deviation[np.arange(len(channel)), channel].tolist(),
    )
    header = ["episode", "step", "evidence", "most_unusual", "deviation"]
    atomic.write_csv(path, header, zip(*columns, strict=True))
