"""`export`: one seed's policy as a file that runs without JAX."""

import os
from pathlib import Path
from typing import Any

from tomrl.backend import single_precision
from tomrl.belief.law_file import to_document
from tomrl.commands.runs import standing
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.opening import PRETRAINED, find_run, open_run
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.paths import PathLike, local_path

_NOT_MET = {
    "unfinished": "is not finished; its train command carries on",
    "unaudited": "has no verdict; `tomrl evaluate --run` without --out gives one",
    "unsure": "has the verdict unsure; a larger `tomrl evaluate --run` without --out may settle it",
}


@single_precision()
def export(run: PathLike, out: PathLike, seed: int | None = None, force: bool = False) -> Path:
    """Writes a trained policy as one ONNX file, which `tomrl.runtime.load` reads.

    Args:
      run: A run's folder, or `pretrained:SCENARIO`.
      out: The file to write.
      seed: Which of the run's seeds; by default its first.
      force: Write the policy even if its verdict is not `met`. The file keeps the verdict.

    Returns:
      The file's path.
    """
    folder, target = find_run(run), local_path(out, "out")
    config = Config.read(folder)
    if config.definition.tabular:
        raise InputError(f"{run} is on a finite MDP; only continuous scenarios are exported")
    atomic.refuse_existing([target], "choose another --out")
    # Where `serve --learn` will find the run.
    # Relative, so that the file tells nothing of this machine and moves together with its run.
    source = (
        ""
        if folder.parent == PRETRAINED
        else os.path.relpath(folder.resolve(), target.resolve().parent)
    )

    from tomrl.exporting.onnx_file import to_onnx

    settings, opened = config.settings, open_run(folder)
    index = opened.position(seed)
    seed = settings.seed + index
    verdict = standing.verdict(folder, config, seed, opened.file.update)
    if verdict != "met" and not force:
        reason = _NOT_MET.get(verdict, f"has the verdict {verdict}")
        raise InputError(f"seed {seed} of {run} {reason}. --force exports it all the same.")
    about: dict[str, Any] = {
        "scenario": settings.scenario,
        "method": settings.method,
        "run": source,
        "seed": seed,
        "verdict": verdict,
        "budget": settings.budget,
        "budget_kind": settings.budget_kind,
        "law": to_document(config.laws[-1]),
        "supervisor": settings.departures,
    }
    content = to_onnx(opened.acting(index), about | config.definition.robot_facts())
    atomic.make_folder(target.parent)
    with atomic.writing(target) as file:
        file.write(content)
    return target
