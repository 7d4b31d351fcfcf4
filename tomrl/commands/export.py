"""`load` and `export`: one seed's policy, in this process or as a file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tomrl.backend import single_precision
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.folders import PRETRAINED, PathLike, find_run
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.paths import local_path

if TYPE_CHECKING:
    from tomrl.exporting.loaded import LoadedPolicy


@single_precision()
def load(run: PathLike, seed: int | None = None) -> "LoadedPolicy":
    """The deployed policy of one of a run's seeds; by default, of the first."""
    folder = find_run(run)
    config = Config.read(folder)
    index = _seed_index(folder, config, seed)

    from tomrl.commands.runs import stored
    from tomrl.exporting.loaded import LoadedPolicy

    return LoadedPolicy(stored.acting(folder, config, index))


@single_precision()
def export(run: PathLike, out: PathLike, seed: int | None = None) -> Path:
    """Writes the policy of one of a run's seeds, by default the first, as one ONNX file."""
    folder, target = find_run(run), local_path(out, "out")
    config = Config.read(folder)
    index = _seed_index(folder, config, seed)
    if config.definition.tabular:
        raise InputError(f"{run} is on a finite MDP; only continuous scenarios are exported")
    atomic.refuse_existing([target], "choose another --out")
    # Where `serve --learn` will find the checkpoints.
    # Relative, so that the file tells nothing of this machine and moves together with its run.
    source = (
        ""
        if folder.parent == PRETRAINED
        else os.path.relpath(folder.resolve(), target.resolve().parent)
    )

    from tomrl.commands.runs import stored
    from tomrl.exporting.onnx_file import to_onnx

    settings = config.settings
    about: dict[str, Any] = {
        "scenario": settings.scenario,
        "method": settings.method,
        "run": source,
    }
    about |= config.definition.robot_facts() | {"seed": settings.seed + index}
    atomic.make_folder(target.parent)
    content = to_onnx(stored.acting(folder, config, index), about)
    with atomic.writing(target) as file:
        file.write(content)
    return target


def _seed_index(folder: Path, config: Config, seed: int | None) -> int:
    seeds = config.settings.seed_range
    if seed is not None and seed not in seeds:
        raise InputError(f"{folder} has seeds {seeds[0]} to {seeds[-1]}, not {seed!r}")
    return 0 if seed is None else seeds.index(seed)
