"""How good forecasts of yes-or-no events are."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_BINS = 10


class Reliability(NamedTuple):
    """One entry for each tenth of the range of forecasts that holds any."""

    forecast: NDArray[np.float64]
    frequency: NDArray[np.float64]
    size: NDArray[np.int64]

    @property
    def error(self) -> float:
        """The expected calibration error."""
        return float(np.average(np.abs(self.forecast - self.frequency), weights=self.size))


def log_loss(forecast: NDArray[Any] | float, happened: NDArray[np.bool_]) -> float:
    return float(-np.log(np.maximum(np.where(happened, forecast, 1 - forecast), 1e-9)).mean())


def gain(forecast: NDArray[Any], happened: NDArray[np.bool_]) -> float:
    """Nats per step by which the forecast beats the best constant rate."""
    return log_loss(float(happened.mean()), happened) - log_loss(forecast, happened)


def reliability(forecast: NDArray[Any], happened: NDArray[np.bool_]) -> Reliability:
    bins = np.minimum((forecast * _BINS).astype(int), _BINS - 1)
    _, index, count = np.unique(bins, return_inverse=True, return_counts=True)
    forecast, frequency = (np.bincount(index, values) / count for values in (forecast, happened))
    return Reliability(forecast, frequency, count)
