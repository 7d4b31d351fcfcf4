"""`train` and `check`. A command checks its input before it starts JAX."""

from typing import Any

from tomrl.backend import single_precision
from tomrl.commands.runs.config import Config, split_hardware
from tomrl.commands.runs.folders import PathLike, settle
from tomrl.files.paths import local_path


@single_precision()
def train(out: PathLike, *, progress: bool = False, **settings: Any) -> dict[str, Any]:
    """Trains a policy for each seed and has it audited. The same call again resumes.

    Args:
      out: The run's folder.
      progress: Whether to show the progress of training.
      **settings: The flags of `tomrl train`, as keywords.

    Returns:
      What `results.json` holds. `seeds` has a row of metrics for each seed, `summary` their means,
      and `verdict` says whether the budget was kept.
    """
    folder, (hardware, given) = local_path(out, "out"), split_hardware(settings)
    config = settle(folder, Config.create(given))

    from tomrl.commands.runs import training

    return training.train({folder: config}, hardware, progress)[0]


@single_precision()
def check(scenario: PathLike) -> str:
    """Checks that a scenario can be trained on.

    Args:
      scenario: A scenario's name, a file, or `package.module:factory`.

    Returns:
      A sentence that describes the scenario.

    Raises:
      InputError: If it is not valid. The message says why.
    """
    found = Config.create({"scenario": scenario}).definition
    return f"{scenario} is valid, with episodes of {found.horizon} steps.{found.remarks()}"
