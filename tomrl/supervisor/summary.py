"""A metric over seeds: its mean, its interquartile mean, and an interval."""

from collections.abc import Mapping, Sequence

import numpy as np

_RESAMPLES = 4000


def summarise(values: Sequence[float]) -> dict[str, float]:
    """`low..high` is the 95% percentile bootstrap interval of the mean. One seed gives a point."""
    ordered = np.sort(np.asarray(values, np.float64))
    random, count = np.random.default_rng(0), len(ordered)
    means = [random.choice(ordered, count).mean() for _ in range(_RESAMPLES if count > 1 else 1)]
    low, high = np.quantile(means, [0.025, 0.975])
    middle = ordered[count // 4 : count - count // 4]
    figures = {"mean": ordered.mean(), "iqm": middle.mean(), "low": low, "high": high}
    return {name: float(np.clip(value, ordered[0], ordered[-1])) for name, value in figures.items()}


def summarise_seeds(seeds: Sequence[Mapping[str, float]]) -> dict[str, dict[str, float]]:
    return {name: summarise([row[name] for row in seeds]) for name in seeds[0] if name != "seed"}
