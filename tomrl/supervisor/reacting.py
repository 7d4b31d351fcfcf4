"""Tests whether recorded looks react to what the robot does.

The auditor compares the agent at its looks with the reference at the same steps. That is fair only
if a look comes when it does whatever the robot is doing. A supervisor who looks again after an odd
look sees more odd states than there are, and would convict a compliant robot.

An agent cannot foresee a look. So among episodes that are at the same step and have gone unseen for
as long, those that are looked at must be like those that are not, in their present state and in
what the last look showed. This is the log-rank test of survival analysis.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import rankdata

_FALSE_ALARMS = 1e-5
_EPISODES = 4096


def reason(
    shown: NDArray[Any], names: Sequence[str], observed: NDArray[Any], done: NDArray[Any]
) -> str:
    """Says what the looks depend on, if they do, of the entries `shown[episode, step, ·]`."""
    shown, observed, done = shown[:_EPISODES], observed[:_EPISODES], done[:_EPISODES]
    last, remembered = np.full(len(shown), -1), np.zeros((len(shown), 2 * len(names)))
    score, variance = np.zeros((2, 4 * len(names)))
    for step in range(shown.shape[1]):
        running, looked = np.flatnonzero(~done[:, step]), observed[~done[:, step], step]
        rank = (rankdata(shown[running, step], axis=0) - 0.5) / max(len(running), 1) - 0.5
        now = np.hstack([rank, (2 * rank) ** 4])  # How high an entry is, and how extreme.
        known = np.hstack([now, remembered[running]])
        for since in np.unique(last[running[looked]]):
            alike = last[running] == since
            surprise, x = looked[alike] - looked[alike].mean(), known[alike] - known[alike].mean(0)
            score += surprise @ x
            variance += (surprise @ surprise) * np.sum(x**2, axis=0) / max(len(x) - 1, 1)
        last[running[looked]], remembered[running[looked]] = step, now[looked]
    sigmas = np.abs(score) / np.sqrt(variance + 1)
    if sigmas.max() < -ndtri(_FALSE_ALARMS / 2 / len(sigmas)):
        return ""
    earlier, entry = divmod(int(sigmas.argmax()), 2 * len(names))
    return (
        f"The recorded looks react to the robot: when one comes depends on "
        f"{names[entry % len(names)]} {'at the look before' if earlier else 'at that step'}. Such "
        "looks make even a compliant robot seem odd, so they prove nothing either way. Record "
        "looks whose times do not depend on what the robot does, or say how they react with "
        "--alert_gaps."
    )


def gap_chances(hazard: Any, least: int = 0) -> NDArray[np.float64]:
    """P(gap = 1, 2, ...) under a `hazard`, in at `least` so many entries."""
    hazard = np.asarray(hazard, np.float64)
    chances = hazard * np.cumprod(np.append(1, 1 - hazard[:-1]))
    return np.pad(chances, (0, max(least - len(chances), 0)))


def unlike(gaps: NDArray[Any], *hazards: Any) -> str:
    """Says so if a recording has `gaps` that none of a reacting supervisor's `hazards` can give."""
    chances = map(gap_chances, hazards)
    if not (odd := np.setdiff1d(gaps, np.hstack([1 + np.flatnonzero(x) for x in chances]))).size:
        return ""
    return (
        f"The recording has a gap of {odd[0]} steps, which neither --gaps nor --alert_gaps allows. "
        "The reference must be watched by the same supervisor, so give the laws that it followed."
    )
