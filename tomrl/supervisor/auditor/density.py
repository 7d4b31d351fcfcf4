"""The reference's density of states at each step, as a map to standard normal scores."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor import coordinates, flow
from tomrl.supervisor.auditor.coordinates import Coordinates
from tomrl.supervisor.auditor.descent import in_chunks

_JITTER = 0.01  # Of a column's spread. It gives a thickness to directions that have none.
_LEAST_SPREAD = 1e-3
_FARTHEST = 1e4


class Density(NamedTuple):
    coordinates: Coordinates
    centre: NDArray[Any]
    scale: NDArray[Any]
    jitter: NDArray[Any]  # [step, d]
    flow: Any  # None if no flow was fitted.
    mean: NDArray[Any]  # [step, d]
    whitening: NDArray[Any]  # [step, d, d]

    def scores(self, states: NDArray[Any], step: NDArray[Any]) -> NDArray[np.float32]:
        """z, one row a state: standard normal under the reference, if the model holds."""
        y = self.straighten(self.prepare(states, step))
        order = np.argsort(step, kind="stable")
        edges = np.searchsorted(step[order], np.arange(1, len(self.mean)))
        for time, rows in enumerate(np.split(order, edges)):
            y[rows] = (y[rows] - self.mean[time]) @ self.whitening[time]
        return np.clip(y, -_FARTHEST, _FARTHEST)

    def prepare(self, states: NDArray[Any], step: NDArray[Any]) -> NDArray[np.float32]:
        x = (self.coordinates(states, step) - self.centre) / self.scale
        noise = np.random.default_rng(len(x)).standard_normal(x.shape, np.float32)
        return np.clip(x + self.jitter[step] * noise, -1e6, 1e6, dtype=np.float32)

    def straighten(self, x: NDArray[Any]) -> NDArray[np.float32]:
        if self.flow is None or not x.size:
            return x
        y = in_chunks(flow.straighten, self.flow, x.reshape(-1, x.shape[-1])).reshape(x.shape)
        return np.clip(np.nan_to_num(y, nan=1e6), -1e6, 1e6)


def fit(
    compliant: NDArray[Any],
    widened: NDArray[Any],
    looks: NDArray[Any],
    steps: int,
    rng: np.random.Generator,
) -> Density:
    """From states `[episode, step, ·]`; `looks[step]` is how often each step is watched."""
    chart, times = coordinates.find(compliant, widened), np.arange(compliant.shape[1])
    usual, wide = chart(compliant[:512], times), chart(widened[:512], times)
    low, centre, high = np.quantile(wide, [0.1, 0.5, 0.9], axis=(0, 1)).astype(np.float32)
    scale = np.maximum((high - low) / 2, usual.std(axis=(0, 1)) / 10)
    spread = np.subtract(*np.quantile(usual, [0.84, 0.16], axis=0)) / 2 / scale
    jitter = (_JITTER * np.maximum(spread, _LEAST_SPREAD)).astype(np.float32)
    density = Density(chart, centre, scale, jitter, None, np.zeros(0), np.zeros(0))
    x = density.prepare(compliant, times)
    chance = looks * (spread.min(axis=1, initial=1) > _LEAST_SPREAD / 10)
    chance = chance if chance.any() else looks
    if steps and chart.kept.size:
        wide = density.prepare(widened, times)
        density = density._replace(flow=flow.fit(x, wide, chance / chance.sum(), steps, rng))
    y = density.straighten(x)
    moments = [_moments(y[:, time].astype(np.float64)) for time in times]
    mean, whitening = (np.array(each, np.float32) for each in zip(*moments, strict=True))
    return density._replace(mean=mean, whitening=whitening)


def _moments(y: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The mean and the symmetric whitening matrix, which turns smoothly from step to step."""
    mean, (count, size) = y.mean(axis=0), y.shape
    spread = np.maximum(y.std(axis=0), 1e-12)
    standard = (y - mean) / spread
    variances, axes = np.linalg.eigh(standard.T @ standard / count)
    floor = 1e-6 if count > 4 * size else 0.1
    return mean, axes / np.sqrt(np.maximum(variances, floor)) @ axes.T / spread[:, None]
