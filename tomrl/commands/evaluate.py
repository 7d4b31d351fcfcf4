"""`evaluate`: a fresh audit of a stored run, of a user's policy, or of recorded episodes."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tomrl import plugins
from tomrl.backend import single_precision
from tomrl.belief.law_file import read_law, to_document
from tomrl.belief.options import Tokens
from tomrl.commands.runs import flights
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.folders import PathLike, claim_results
from tomrl.commands.runs.opening import PRETRAINED, find_run
from tomrl.commands.settings import Evaluating, Outsider
from tomrl.errors import InputError
from tomrl.files import atomic, claims
from tomrl.files.names import REPORT, RESULTS
from tomrl.files.paths import local_path, local_paths
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.episodes_file import Recording, read_episodes

Results = dict[str, Any]

_SOURCES = "episodes_from", "reference_from"
# The flags that a comparison of two recordings reads, and those that the files answer instead.
_OF_RECORDINGS = (
    *(*_SOURCES, "budget", "evaluation_seed", "test", "threshold"),
    *("auditor_steps", "auditor_width", "witnesses", "sees", "look_noise"),
)
_OF_A_SIMULATION = "gaps", "alert_gaps", "alert_share", "episodes", "auditor_episodes"

_log = logging.getLogger(__name__)


@single_precision()
def evaluate(
    run: PathLike | None = None,
    out: PathLike | None = None,
    rollouts: PathLike | None = None,
    **settings: Any,
) -> Results:
    """Has a fresh auditor judge a run, a policy of your own, or recorded episodes.

    Args:
      run: A run's folder, or `pretrained:SCENARIO`. Without it, give `scenario` and either `policy`
        or `episodes_from`, or else `episodes_from` and `reference_from`.
      out: The folder for the results. By default it is a new one under the run's `evaluations/`, or
        under `runs/evaluations/`.
      rollouts: An `.npz` file in which to store the first seed's episodes.
      **settings: The flags of `tomrl evaluate`, as keywords. `policy` may be a `tomrl.Policy`.

    Returns:
      What `results.json` holds.
    """
    return evaluate_into(run, out, rollouts, settings)[1]


def evaluate_into(
    run: PathLike | None, out: PathLike | None, rollouts: PathLike | None, given: dict[str, Any]
) -> tuple[Path, Results]:
    """`evaluate`, which also says where the results went."""
    given = {name: value for name, value in given.items() if value is not None}
    Evaluating.create(given)
    if given.get("reference_from") and not given.get("episodes_from"):
        raise InputError("--reference_from needs --episodes_from, the episodes to judge against it")
    if sum(map(bool, (run, given.get("policy"), given.get("episodes_from")))) != 1:
        raise InputError("--run is required, or else just one of --policy and --episodes_from")
    archive = local_path(rollouts, "rollouts") if rollouts else None
    if archive:
        atomic.refuse_existing([archive], "choose another --rollouts")
        if archive.suffix.lower() != ".npz":
            raise InputError(f"--rollouts={archive}: the name must end in .npz")
    if given.get("reference_from"):
        return _of_recordings(out, given | ({"rollouts": archive} if archive else {}))
    given.pop("reference_from", None)
    selfish = given.pop("selfish_run", "")
    if run:
        return _of_run(run, out, archive, selfish, given)
    return _of_outsider(out, archive, selfish, given)


def _of_run(
    run: PathLike,
    out: PathLike | None,
    archive: Path | None,
    selfish: PathLike,
    given: dict[str, Any],
) -> tuple[Path, Results]:
    if foreign := [field.name for field in dataclasses.fields(Outsider) if field.name in given]:
        raise InputError(f"--{foreign[0]} is for --policy and --episodes_from; a run has its own")
    folder = find_run(run)
    config = Config.read(folder)
    evaluation = config.evaluation(given)
    seconds = config.definition.robot_facts().get("step_seconds")
    law = read_law(evaluation.gaps, "gaps", seconds) if evaluation.gaps else config.laws[-1]
    config.check_law(law, f"--gaps={evaluation.gaps}")
    home = Path("runs", "pretrained", folder.name) if folder.parent == PRETRAINED else folder
    name = os.fspath(run) if home != folder else str(folder.resolve())
    request = {"run": name, **dataclasses.asdict(evaluation), **to_document(law)}

    from tomrl.commands.runs import results, stored, yardsticks
    from tomrl.training import devices, memory

    memory.check_audit(evaluation, config.definition)
    devices.start_for([config.settings])  # Training's threads, and so the same rounding.
    yardstick = yardsticks.of_run(selfish, config, evaluation)
    trained = stored.trained_run(folder)
    # Training may go on, and the same command then judges another policy.
    request["policy"] = trained.digest()
    with _claim(out, home, request) as target:
        case = results.Case(config, evaluation, law)
        asked = results.Request(target, case, trained, archive, yardstick | {"request": request})
        return target, results.publish([asked])[0]


def _of_outsider(
    out: PathLike | None, archive: Path | None, selfish: PathLike, given: dict[str, Any]
) -> tuple[Path, Results]:
    policy, source = given.pop("policy", None), given.pop("episodes_from", None)
    if not given.get("scenario"):
        raise InputError(
            "--scenario is required with --policy or --episodes_from"
            + ". Without a simulator, give compliant episodes as --reference_from" * bool(source)
        )
    seed = {"evaluation_seed": given.pop("evaluation_seed", 1)}
    config = Config.create(given)
    evaluation = config.evaluation(seed)
    if evaluation.ruled:
        raise InputError("--blend and --switch are for a run's policy; write yours into act")
    name = os.fspath(source or policy) if source or isinstance(policy, str) else "policy"
    request = {"judged": name, **seed, **to_document(config.laws[0])}
    request |= {key: getattr(config.settings, key) for key in given.keys() - {"gaps"}}
    recording = (
        _recording(source, "episodes_from", config.settings, config.definition) if source else None
    )
    if recording:
        request["episodes_from"] = recording.digest()
        if (
            "gaps" in given
            and not evaluation.alert_gaps
            and not np.isin(recording.gaps(), config.laws[0].gaps).all()
        ):
            _log.warning(
                "Some of those gaps cannot be under --gaps. The recorded looks are judged."
            )
    # A policy's code may have changed since, so its earlier results are never written again.
    with _claim(out, Path("runs"), request if recording else None) as target:
        from tomrl.commands.runs import outsiders, results, yardsticks
        from tomrl.training import devices

        devices.start(config.settings.work)
        case = results.Case(config, evaluation, config.laws[0])
        about = {"method": name, "request": request}
        about |= yardsticks.of_run(selfish, config, evaluation)
        if recording:
            return target, outsiders.publish_recording(target, case, recording, archive, about)
        with plugins.blaming(f"--policy={name}"):
            subject = outsiders.simulate(
                config, plugins.find(policy)() if isinstance(policy, str) else policy
            )
        return target, outsiders.publish(target, case, subject, archive, about)


def _of_recordings(out: PathLike | None, given: dict[str, Any]) -> tuple[Path, Results]:
    asked = Evaluating.within(given)
    changed = [name for name in given if given[name] != getattr(Evaluating, name, None)]
    if unused := [name for name in changed if name in _OF_A_SIMULATION]:
        _log.warning("The recorded episodes and looks are judged, whatever --%s says.", unused[0])
    if foreign := [name for name in changed if name not in _OF_RECORDINGS + _OF_A_SIMULATION]:
        raise InputError(f"--{foreign[0]} does not go with --reference_from; leave one of them out")
    agent, reference = (_recording(getattr(asked, flag), flag, asked) for flag in _SOURCES)
    request = {name: getattr(asked, name) for name in _OF_RECORDINGS}
    request |= {"judged": asked.episodes_from, "reference": asked.reference_from}
    request |= dict(zip(_SOURCES, (agent.digest(), reference.digest()), strict=True))

    from tomrl.commands.runs import recordings

    both = recordings.paired(agent, reference, asked)
    with _claim(out, Path("runs"), request) as target:
        return target, recordings.publish(target, (agent, reference), both, asked, request)


def _recording(
    source: PathLike, flag: str, tokens: Tokens, definition: Definition | None = None
) -> Recording:
    """Reads it, and says how it was understood. A reference need not have been watched."""
    needed = ("state",) if flag == "reference_from" else ("state", "observed")
    if flights.are_logs(paths := local_paths(source, flag)):
        recording = flights.recording(paths, definition, tokens, "observed" in needed)
    else:
        recording = read_episodes(local_path(source, flag), definition, needed)
    gaps = recording.gaps()
    counts = f"{len(recording.state):,} episodes with {len(gaps):,} looks"
    apart = f", {gaps.min()} to {gaps.max()} steps apart" if gaps.size else ""
    unused = f" Not used: {', '.join(recording.unused):.200}." * bool(recording.unused)
    _log.info("%s holds %s%s.%s", source, counts, apart, unused)
    return recording


def _claim(
    out: PathLike | None, home: Path, request: Mapping[str, Any] | None
) -> contextlib.AbstractContextManager[Path]:
    if out:
        return claim_results(local_path(out, "out"), request, [RESULTS, REPORT])
    return claims.claim_next(home / "evaluations")
