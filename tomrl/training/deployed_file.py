"""A trained run as one small archive: enough to act, audit and export, but not to resume."""

from pathlib import Path

import jax
import numpy as np

from tomrl.files import atomic
from tomrl.files.text import check_format, read_npz
from tomrl.policies.rollouts import Deployed
from tomrl.training import checkpoints
from tomrl.training.migration import FORMAT, migrate
from tomrl.training.trained import TrainedRun
from tomrl.training.trainer import Trainer


def write(path: Path, trained: TrainedRun) -> None:
    arrays = {
        "format": np.array(FORMAT),
        "progress": np.array([trained.update, trained.seconds, trained.compile_seconds]),
    }
    for field in ("learned", "figures", "history"):
        arrays |= checkpoints.flatten(getattr(trained, field), field)
    atomic.write_npz(path, arrays)


def read(path: Path, untrained: Trainer) -> TrainedRun:
    arrays, shapes = read_npz(path), untrained.shapes()
    check_format({"format": arrays["format"].item()}, FORMAT, path)
    arrays = migrate(arrays, arrays["format"].item())
    like = Deployed(
        jax.eval_shape(jax.vmap(untrained.algorithm.deploy), shapes.agent), shapes.belief
    )
    learned = checkpoints.unflatten(arrays, like, "learned")
    figures, history = (checkpoints.section(arrays, field) for field in ("figures", "history"))
    update, seconds, compiling = arrays["progress"].tolist()
    parts = untrained.env, untrained.algorithm
    return TrainedRun(*parts, learned, figures, history, int(update), seconds, compiling)
