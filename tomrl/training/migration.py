"""Brings the named arrays of a checkpoint, or of a `deployed.npz`, up to the present format."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]

FORMAT = 2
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


def migrate(arrays: Arrays, version: int) -> Arrays:
    for step in (_to_format_2,)[version - 1 :]:
        arrays = step(arrays)
    return arrays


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
