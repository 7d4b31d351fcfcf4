"""The evidence of being seen at a step by which the reference's episode has more often ended."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.sample import Part, Reading, Split

_SIGMAS = 2.0
_NEVER = 1e-30  # A survival that was never seen.
_MOST_UNMATCHED = 1e-3  # Of the looks.


def add(
    part: Part, agent: Split, running: NDArray[Any], compliant: NDArray[Any], sampled: int
) -> Part:
    """With max(log k, 0) in log r, where k is the agent's survival over the reference's.

    `running[step]` counts the agent's episodes, and `compliant[step]` is the reference's survival
    by so many `sampled` ones. A k within its noise of 1 counts in the upper limit alone.
    """
    own, other = np.maximum(running, 1) / max(running[0], 1), np.maximum(compliant, _NEVER)
    log_ratio = np.maximum(np.log(own / other), 0.0)
    error = np.sqrt((1 - np.minimum(own, 1)) / np.maximum(running, 1) - np.log(other) / sampled)
    nats = log_ratio * (log_ratio > _SIGMAS * error)

    def longer(step: NDArray[Any], old: Reading) -> Reading:
        sure = nats[step]
        return Reading(old.value + sure, old.low + sure, old.high + log_ratio[step], old[3])

    rows = agent.held_out
    unmatched = rows.mean(compliant[rows.step] == 0) > _MOST_UNMATCHED
    doubts = ("some looks fall at a step that the reference was never seen to last until",)
    return part._replace(
        read=lambda sample: part.read(sample) + nats[sample.step],
        readings=(longer(agent.fitted.step, part.readings[0]), longer(rows.step, part.readings[1])),
        variance=part.variance + rows.mean((error * (nats > 0))[rows.step]) ** 2,
        doubts=part.doubts + doubts * unmatched,
    )
