"""Runs one ONNX policy file."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError, require
from tomrl.runtime.seal import read_sealed
from tomrl.runtime.stepping import UNLIKELY, Silence, Stepping

INPUTS = ("memory", "state", "token", "noise")
OUTPUTS = ("next_memory", "action", "belief", "reached")
_BELIEF_TOLERANCE = 1e-3


class ExportedPolicy(Stepping):
    """An exported policy for one agent, as `tomrl.runtime.load` returns it.

    It has the `belief`, `listening` and `reached` of a loaded policy.

    Attributes:
      metadata: What the file says of the policy, such as its `verdict` and `state_names`.
    """

    def __init__(self, content: bytes) -> None:
        onnxruntime = require("onnxruntime", "export")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        self._session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        entries = self._session.get_modelmeta().custom_metadata_map
        self.metadata = {key: json.loads(text) for key, text in entries.items() if key != "sha256"}
        facts = self.metadata
        start = np.array(facts["start_memory"], np.float32)
        if facts["format"] == 1:
            facts |= self._missing_from_format_1(start)
        names, silence = (facts["state_names"], facts["action_names"]), Silence(**facts["silence"])
        super().__init__(*names, facts["horizon"], start, silence)

    @property
    def deceives(self) -> bool | None:
        """How this episode's coin fell. None before the first step, and if there is no coin."""
        places = self.metadata.get("coin")
        return bool(self._memory[places[0]]) if places and self._time else None

    def comply(self) -> None:
        """Turns the coin, so that the reference acts for the rest of this episode."""
        if not (places := self.metadata.get("coin")):
            raise InputError("this policy has no coin, so it cannot be made to comply")
        self._memory = np.array(self._memory)
        self._memory[places] = 0

    def replay_error(self) -> float:
        """The largest difference from the trained policy's outputs, over its tolerance."""
        facts, memory, errors = self.metadata, self._start, []
        periods = np.array(facts["action_periods"])
        records = zip(facts["records"], facts["tolerances"], strict=True)
        for (*inputs, action, belief), tolerance in records:
            memory, *outputs = self._step(memory, *(np.array(x, np.float32) for x in inputs))
            apart = np.abs(outputs[0] - action)
            errors += [*np.minimum(apart, np.abs(apart - periods)) / tolerance]
            errors.append(abs(outputs[1].item() - belief) / _BELIEF_TOLERANCE)
        return float(np.max(errors))

    def _missing_from_format_1(self, memory: Any) -> dict[str, Any]:
        """It has no gap law, so a silence's probability is that of no look by the policy's b̂."""
        facts, chance, steps = self.metadata, 1.0, 0
        state, _, noise = (np.array(x, np.float32) for x in facts["records"][0][:3])
        while chance >= UNLIKELY and steps < facts["horizon"]:
            memory, _, belief, _ = self._step(memory, state, np.zeros(1, np.float32), noise)
            chance, steps = chance * (1 - belief.item()), steps + 1
        actions = np.abs([record[3] for record in facts["records"]])
        return {
            **dict.fromkeys(("verdict", "budget", "budget_kind", "law")),
            "silence": {"longest": steps - 1, "delay": 1},
            "tolerances": (1e-3 * np.maximum(actions, 1)).tolist(),
        }

    def _step(
        self, memory: Any, public: NDArray[Any], token: NDArray[Any], noise: NDArray[Any]
    ) -> Sequence[Any]:
        feed = dict(zip(INPUTS, (memory, public, token.reshape(1), noise), strict=True))
        return list(self._session.run(OUTPUTS, feed))


def load(path: str | os.PathLike[str]) -> ExportedPolicy:
    """Loads an exported policy, and checks it against the outputs that its file records.

    Args:
      path: The file that `tomrl.export` wrote.

    Returns:
      An `ExportedPolicy`.

    Raises:
      InputError: If the file is damaged, of a newer format, or fails that check.
    """
    policy = ExportedPolicy(read_sealed(Path(path).expanduser()))
    if not (error := policy.replay_error()) <= 1:
        raise InputError(
            f"{path} fails its self-check: this onnxruntime is off the recorded outputs by "
            f"{error:.2g} times the tolerance"
        )
    return policy
