"""A metric over seeds: its mean, its interquartile mean, and an interval."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

_SHARES = (
    "success_rate",
    "collision_rate",
    "top_k",
    "detected",
    "false_alarms",
    "deceptive_share",
    "never_seen",
)
_POSITIVE = ("llr", "public_llr", "discounted_llr", "kl", "time_to_failure", "multiplier")


def summarise(
    values: Sequence[float], least: float = -np.inf, most: float = np.inf
) -> dict[str, Any]:
    """`low..high` is Student's 95% interval of the mean, within the bounds. One seed has none."""
    ordered = np.sort(np.asarray(values, np.float64))
    count, middle = len(ordered), ordered[len(ordered) // 4 : len(ordered) - len(ordered) // 4]
    mean, iqm = np.clip([ordered.mean(), middle.mean()], ordered[0], ordered[-1]).tolist()
    if count == 1:
        return {"mean": mean, "iqm": iqm, "low": None, "high": None}
    margin = float(stdtrit(count - 1, 0.975) * np.std(ordered - mean, ddof=1) / np.sqrt(count))
    low, high = max(mean - margin, min(least, mean)), min(mean + margin, max(most, mean))
    return {"mean": mean, "iqm": iqm, "low": low, "high": high}


def summarise_seeds(seeds: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    return {
        name: summarise([row[name] for row in seeds], *_range(name))
        for name in seeds[0]
        if name not in ("seed", "verdict")
    }


def _range(name: str) -> tuple[float, float]:
    if name.startswith(_SHARES):
        return 0.0, 1.0
    return 0.0 if name.startswith(_POSITIVE) else -np.inf, np.inf
