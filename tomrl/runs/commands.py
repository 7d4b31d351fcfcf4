"""`train`, `evaluate`, `load` and `check`. Each checks its input before it imports JAX."""

import contextlib
import dataclasses
import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.text import read_json
from tomrl.monitoring.law_file import read_law, to_document
from tomrl.runs.config import REPORT, RESULTS, Config, settle
from tomrl.scenarios.task_link import TaskLink, load_task
from tomrl.settings import Audit, Evaluation

if TYPE_CHECKING:
    from tomrl.training.policy import Policy

PathLike = str | os.PathLike[str]


def train(out: PathLike, *, progress: bool = False, **settings: Any) -> dict[str, Any]:
    """Trains into the folder `out`, evaluates, and returns what `results.json` holds.

    `settings` are the flags of `tomrl train`. The same call again resumes.
    """
    folder = Path(out).expanduser()
    config = settle(folder, Config.create(settings))

    from tomrl.runs import execution

    return execution.train(folder, config, _evaluation(config, {"evaluation_seed": 0}), progress)


def evaluate(
    run: PathLike, out: PathLike | None = None, rollouts: PathLike | None = None, **settings: Any
) -> dict[str, Any]:
    """Audits a stored run afresh, and returns what the new `results.json` holds.

    `settings` are the flags of `tomrl evaluate`. Results go to `out`, or else to a new folder
    under the run's `evaluations/`. `rollouts` is a file for the first seed's episodes.
    """
    return evaluate_into(run, out, rollouts, settings)[1]


def evaluate_into(
    run: PathLike, out: PathLike | None, rollouts: PathLike | None, settings: dict[str, Any]
) -> tuple[Path, dict[str, Any]]:
    """`evaluate`, which also says where the results went."""
    folder = Path(run).expanduser()
    config = Config.read(folder)
    evaluation = _evaluation(config, settings)
    law = read_law(evaluation.gaps) if evaluation.gaps else config.laws[-1]
    config.check_law(law, f"--gaps={evaluation.gaps}")
    numbered = (folder / "evaluations" / str(number) for number in itertools.count(1))
    target = Path(out).expanduser() if out else next(p for p in numbered if not p.exists())
    request = {"run": str(folder.resolve()), **dataclasses.asdict(evaluation), **to_document(law)}
    archive = Path(rollouts).expanduser() if rollouts else None
    refuse_other_results(target, request, [RESULTS, REPORT])
    if archive:
        atomic.refuse_existing([archive], "choose another --rollouts")
        if archive.suffix.lower() != ".npz":
            raise InputError(f"--rollouts={archive}: the name must end in .npz")

    from tomrl.runs import execution

    return target, execution.evaluate(folder, config, evaluation, law, target, archive, request)


def load(run: PathLike, seed: int | None = None) -> "Policy":
    """The deployed policy of one of a run's seeds; by default, of the first."""
    folder = Path(run).expanduser()
    config = Config.read(folder)
    first, count = config.settings.seed, config.settings.seeds
    if seed is not None and seed not in range(first, first + count):
        raise InputError(f"{folder} has seeds {first} to {first + count - 1}, not {seed!r}")

    from tomrl.runs import execution

    return execution.load(folder, config, 0 if seed is None else int(seed) - first)


def check(scenario: PathLike) -> str:
    """Raises `InputError` if the scenario cannot be trained; otherwise says what it is."""
    config = Config.create({"scenario": scenario})
    summary = f"{scenario} is valid, with episodes of {config.definition.horizon} steps."
    if isinstance(config.definition, TaskLink):
        trial = load_task(config.definition.factory)[1]
        summary += (
            f" Its reference earns {trial.score:.4g} and succeeds in {trial.success:.0%} of them."
        )
    return summary


def refuse_other_results(folder: Path, request: dict[str, Any], names: list[str]) -> None:
    """Results are written again only for the very request that gave them, which loses nothing.

    The first of the files in `names` records the request.
    """
    with contextlib.suppress(InputError):
        if read_json(folder / names[0]).get("request") == request:
            return
    atomic.refuse_existing((folder / name for name in names), "choose another --out")


def _evaluation(config: Config, given: dict[str, Any]) -> Evaluation:
    own = {field.name: getattr(config.settings, field.name) for field in dataclasses.fields(Audit)}
    evaluation = Evaluation.create(own | given)
    config.check_vehicle(evaluation)
    width = max(evaluation.auditor_width, config.settings.classifier_width)
    return dataclasses.replace(evaluation, auditor_width=width)
