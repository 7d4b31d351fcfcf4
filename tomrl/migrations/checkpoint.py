"""From the named arrays of an earlier checkpoint, or `deployed.npz`, to today's."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tomrl.files.trees import Arrays

if TYPE_CHECKING:
    from tomrl.training.checkpoints import Checkpoint

_DOTTED = ("state.agent.", "learned.policy.")
_OBSERVATION = "state.episode.timestep.observation"
_RENAMED_IN_2 = (
    (r"^state\.episode\.walkers\.state\b", "state.episode.timestep.env_state"),
    (r"\.slow\.", ".target_params."),
    (r"\.moments\.", ".opt_state."),
    (r"^state\.agent\.transitions$", "state.agent.replay_buffer"),
    (r"^state\.agent\.sightings$", "state.agent.ratio_buffer"),
    (r"^state\.episode\.walkers\.observation\.public$", f"{_OBSERVATION}.features"),
    (r"^state\.episode\.walkers\.observation\.state$", f"{_OBSERVATION}.public"),
    (r"^state\.episode\.walkers\.observation\.time$", f"{_OBSERVATION}.step"),
    (r"^state\.episode\.walkers\.", "state.episode.timestep."),
)


def load(folder: Path, set_aside: bool = False) -> "Checkpoint | None":
    """As `checkpoints.load`, in today's format."""
    from tomrl.training import checkpoints

    if (found := checkpoints.load(folder, set_aside)) is None:
        return None
    return checkpoints.Checkpoint(found.update, upgrade(found.arrays, found.version))


def upgrade(arrays: Arrays, version: int) -> Arrays:
    arrays = _to_format_2(arrays) if version < 2 else arrays
    if version < 3 and "state.key" in arrays:  # A cut in p was made in the learner's own state.
        arrays = arrays | {"restraint": np.ones(len(arrays["state.key"]), np.float32)}
    # A tree that was one array once had a dot after its name.
    return {name.removesuffix(".") if name in _DOTTED else name: x for name, x in arrays.items()}


def _to_format_2(arrays: Arrays) -> Arrays:
    def renamed(name: str) -> str:
        for old, new in _RENAMED_IN_2:
            # What follows `state` is the scenario's, and a user's may have any name.
            name = name if ".env_state" in name else re.sub(old, new, name, count=1)
        return name

    arrays = {renamed(name): array for name, array in arrays.items()}
    if (step := arrays.get(f"{_OBSERVATION}.step")) is not None:
        # No learner of format 1 reads these, and the next step sets them.
        for name in ("reached", "done"):
            arrays[f"{_OBSERVATION}.{name}"] = np.zeros(step.shape, bool)
    return arrays
