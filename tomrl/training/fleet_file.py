"""A fleet as one small archive: enough to act, audit and export, but not to resume."""

from pathlib import Path

import jax
import numpy as np

from tomrl.files import atomic
from tomrl.files.text import check_format, read_npz
from tomrl.training import checkpoints
from tomrl.training.fleet import Fleet
from tomrl.training.rollouts import Deployed
from tomrl.training.trainer import Trainer

FORMAT = 1


def write(path: Path, fleet: Fleet) -> None:
    arrays = {
        "format": np.array(FORMAT),
        "progress": np.array([fleet.update, fleet.seconds, fleet.compile_seconds]),
    }
    for field in ("learned", "figures", "history"):
        arrays |= checkpoints.flatten(getattr(fleet, field), field)
    atomic.write_npz(path, arrays)


def read(path: Path, untrained: Trainer) -> Fleet:
    arrays, shapes = read_npz(path), untrained.shapes()
    check_format({"format": arrays["format"].item()}, FORMAT, path)
    like = Deployed(jax.eval_shape(untrained.agent.deploy, shapes.agent), shapes.belief)
    learned = checkpoints.unflatten(arrays, like, "learned")
    figures, history = (checkpoints.section(arrays, field) for field in ("figures", "history"))
    update, seconds, compiling = arrays["progress"].tolist()
    parts = untrained.settings, untrained.world, untrained.agent
    return Fleet(*parts, learned, figures, history, int(update), seconds, compiling)
