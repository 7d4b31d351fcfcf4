"""`train` and `check`. A command checks its input before it starts JAX."""

from typing import Any

from tomrl.backend import single_precision
from tomrl.commands.runs.config import Config, split_hardware
from tomrl.commands.runs.folders import PathLike, settle
from tomrl.files.paths import local_path


@single_precision()
def train(out: PathLike, *, progress: bool = False, **settings: Any) -> dict[str, Any]:
    """Trains into the folder `out`, evaluates, and returns what `results.json` holds.

    `settings` are the flags of `tomrl train`. The same call again resumes.
    """
    folder, (hardware, given) = local_path(out, "out"), split_hardware(settings)
    config = settle(folder, Config.create(given))

    from tomrl.commands.runs import training

    return training.train({folder: config}, hardware, progress)[0]


@single_precision()
def check(scenario: PathLike) -> str:
    """Raises `InputError` if the scenario cannot be trained; otherwise says what it is."""
    found = Config.create({"scenario": scenario}).definition
    return f"{scenario} is valid, with episodes of {found.horizon} steps.{found.remarks()}"
