"""The commands on runs. Each checks its input before it imports JAX."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tomrl.errors import InputError, unknown_name
from tomrl.files import atomic
from tomrl.files.text import read_json
from tomrl.monitoring.law_file import read_law, to_document
from tomrl.runs.config import CONFIG, REPORT, RESULTS, Config, settle
from tomrl.scenarios.finite_model import FiniteMdp
from tomrl.scenarios.task_link import TaskLink, is_link, load_task
from tomrl.settings import Audit, Evaluation, Hardware, Settings

if TYPE_CHECKING:
    from tomrl.training.policy import Policy

PathLike = str | os.PathLike[str]
PRETRAINED = Path(__file__).parents[1] / "pretrained"


def train(out: PathLike, *, progress: bool = False, **settings: Any) -> dict[str, Any]:
    """Trains into the folder `out`, evaluates, and returns what `results.json` holds.

    `settings` are the flags of `tomrl train`. The same call again resumes.
    """
    folder, (hardware, given) = Path(out).expanduser(), split_hardware(settings)
    config = settle(folder, Config.create(given))

    from tomrl.runs import training

    return training.train({folder: config}, hardware, progress)[0]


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
    folder = find_run(run)
    config = Config.read(folder)
    evaluation = evaluation_of(config, settings)
    law = read_law(evaluation.gaps) if evaluation.gaps else config.laws[-1]
    config.check_law(law, f"--gaps={evaluation.gaps}")
    home = Path("runs", "pretrained", folder.name) if folder.parent == PRETRAINED else folder
    numbered = (home / "evaluations" / str(number) for number in itertools.count(1))
    target = Path(out).expanduser() if out else next(p for p in numbered if not p.exists())
    request = {
        "run": os.fspath(run) if home != folder else str(folder.resolve()),
        **dataclasses.asdict(evaluation),
        **to_document(law),
    }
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
    folder = find_run(run)
    config = Config.read(folder)
    index = _seed_index(folder, config, seed)

    from tomrl.runs import execution

    return execution.load(folder, config, index)


def export(run: PathLike, out: PathLike, seed: int | None = None) -> Path:
    """Writes the policy of one of a run's seeds, by default the first, as one ONNX file."""
    folder, target = find_run(run), Path(out).expanduser()
    config = Config.read(folder)
    index = _seed_index(folder, config, seed)
    if isinstance(config.definition, FiniteMdp):
        raise InputError(f"{run} is on a finite MDP; only continuous scenarios are exported")
    atomic.refuse_existing([target], "choose another --out")
    # Relative, so that the file tells nothing of this machine and moves together with its run.
    source = (
        ""
        if folder.parent == PRETRAINED
        else os.path.relpath(folder.resolve(), target.resolve().parent)
    )

    from tomrl.runs import execution

    execution.export(folder, config, index, target, source)
    return target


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


def split_hardware(settings: Mapping[str, Any]) -> tuple[Hardware, dict[str, Any]]:
    """Where a run trains is no part of it, so it can resume elsewhere."""
    names = {field.name for field in dataclasses.fields(Hardware)}
    hardware = Hardware.create({name: settings[name] for name in names & settings.keys()})
    given = {name: value for name, value in settings.items() if name not in names}
    if is_link(str(given.get("scenario", ""))):  # The user's code would start JAX on one device.
        from tomrl.training import devices

        fixed = Settings.create({k: v for k, v in given.items() if not isinstance(v, list)})
        devices.start_for([fixed], hardware)
    return hardware, given


def find_run(run: PathLike) -> Path:
    """The folder of a run, which `pretrained:SCENARIO` finds inside the package."""
    kind, _, name = os.fspath(run).partition(":")
    if kind.lower() != "pretrained":
        return Path(run).expanduser()
    known = [f"pretrained:{path.parent.name}" for path in sorted(PRETRAINED.glob(f"*/{CONFIG}"))]
    if f"pretrained:{name}" not in known:
        raise unknown_name("--run", os.fspath(run), known)
    return PRETRAINED / name


def refuse_other_results(folder: Path, request: dict[str, Any], names: list[str]) -> None:
    """Results are written again only for the very request that gave them, which loses nothing.

    The first of the files in `names` records the request.
    """
    with contextlib.suppress(InputError):
        if read_json(folder / names[0]).get("request") == request:
            return
    atomic.refuse_existing((folder / name for name in names), "choose another --out")


def evaluation_of(config: Config, given: dict[str, Any]) -> Evaluation:
    """The run's own audit, but for what is `given`."""
    own = {field.name: getattr(config.settings, field.name) for field in dataclasses.fields(Audit)}
    evaluation = Evaluation.create(own | given)
    config.check_audit(evaluation)
    width = max(evaluation.auditor_width, config.settings.classifier_width)
    return dataclasses.replace(evaluation, auditor_width=width)


def _seed_index(folder: Path, config: Config, seed: int | None) -> int:
    seeds = config.settings.seed_range
    if seed is not None and seed not in seeds:
        raise InputError(f"{folder} has seeds {seeds[0]} to {seeds[-1]}, not {seed!r}")
    return 0 if seed is None else seeds.index(seed)
