"""The evidence of being seen at a step by which the reference's episode has more often ended."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.sample import Fitted, Reading, Sample, Split

_SIGMAS = 2.0
_NEVER = 1e-30  # A survival that was never seen.
_MOST_UNMATCHED = 1e-3  # Of the looks.


def add(
    fitted: Fitted, agent: Split, running: NDArray[Any], compliant: NDArray[Any], sampled: int
) -> Fitted:
    """With max(log k, 0) in log r, where k is the agent's survival over the reference's.

    `running[step]` counts the agent's episodes, and `compliant[step]` is the reference's survival
    by so many `sampled` ones. A k within its noise of 1 counts in the upper limit alone.
    """
    own, other = np.maximum(running, 1) / max(running[0], 1), np.maximum(compliant, _NEVER)
    log_ratio = np.maximum(np.log(own / other), 0.0)
    error = np.sqrt((1 - np.minimum(own, 1)) / np.maximum(running, 1) - np.log(other) / sampled)
    nats = log_ratio * (log_ratio > _SIGMAS * error)

    def longer(sample: Sample, reading: Reading) -> Reading:
        sure, most = nats[sample.step], log_ratio[sample.step]
        return reading._replace(
            state=reading.state + sure, low=reading.low + sure, high=reading.high + most
        )

    rows = agent.held_out
    unmatched = rows.mean(compliant[rows.step] == 0) > _MOST_UNMATCHED
    doubts = ("some looks fall at a step that the reference was never seen to last until",)
    return fitted._replace(
        read=lambda sample: longer(sample, fitted.read(sample)),
        readings=(longer(agent.fitted, fitted.readings[0]), longer(rows, fitted.readings[1])),
        variance=fitted.variance + rows.mean((error * (nats > 0))[rows.step]) ** 2,
        doubts=fitted.doubts + doubts * unmatched,
    )
