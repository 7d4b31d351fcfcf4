"""The reference's density of states at each step, as a map to standard normal scores."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv

from tomrl.supervisor.auditor import coordinates, flow
from tomrl.supervisor.auditor.coordinates import Coordinates
from tomrl.supervisor.auditor.descent import in_chunks
from tomrl.supervisor.auditor.whitening import Whitening, noise

_JITTER = 0.01  # Of a column's spread. A flow cannot follow a direction that is thinner.
_LEAST_SPREAD = 1e-3
_CHECKED = 16  # Steps at which the tail is checked.


class Density(NamedTuple):
    coordinates: Coordinates
    centre: NDArray[Any]
    scale: NDArray[Any]
    jitter: NDArray[Any]  # [step, d]
    flow: Any = None  # None if the states are normal as they stand.
    whitening: Any = None
    understated: float = 1.0  # The factor by which it may understate how rare a far state is.

    def scores(self, states: NDArray[Any], step: NDArray[Any]) -> NDArray[np.float32]:
        """One row a state: standard normal under the reference, if the model holds."""
        return np.asarray(self.whitening(self.straighten(self.prepare(states, step)), step))

    def prepare(self, states: NDArray[Any], step: NDArray[Any]) -> NDArray[np.float32]:
        x = (self.coordinates(states, step) - self.centre) / self.scale
        return np.clip(x + self.jitter[step] * noise(x), -1e6, 1e6, dtype=np.float32)

    def straighten(self, x: NDArray[Any]) -> NDArray[np.float32]:
        if self.flow is None:
            return x
        y = in_chunks(functools.partial(flow.straighten, self.flow), x.reshape(-1, x.shape[-1]))
        return np.fmax(np.fmin(y, 1e6), -1e6).reshape(x.shape)


def fit(
    compliant: NDArray[Any], widened: NDArray[Any], looks: NDArray[Any], steps: int, rng: Any
) -> Density:
    """From states `[episode, step, ·]`; `looks[step]` is how often each step is watched."""
    chart, times = (
        coordinates.find(compliant, widened, np.flatnonzero(looks)),
        np.arange(len(looks)),
    )
    usual, wide = chart(compliant[:512], times), chart(widened[:512], times)
    low, centre, high = np.asarray(
        np.quantile(np.concatenate(wide), [0.1, 0.5, 0.9], axis=0), np.float32
    )
    scale = np.maximum((high - low) / 2, usual.std(axis=(0, 1)) / 10)
    spread = np.subtract(*np.quantile(usual, [0.84, 0.16], axis=0)) / 2 / scale
    density = Density(
        chart, centre, scale, np.asarray(_JITTER * np.maximum(spread, _LEAST_SPREAD), np.float32)
    )
    chance = looks * (spread.min(axis=1, initial=1) > _LEAST_SPREAD / 10)
    chance = chance if chance.any() else looks
    if steps and chart.kept.size:
        usual, wide = (density.prepare(each, times) for each in (compliant, widened))
        density = density._replace(flow=flow.fit(usual, wide, chance / chance.sum(), steps, rng))
    if density.flow is None:
        density = density._replace(jitter=np.full_like(density.jitter, _JITTER * _LEAST_SPREAD))
    y = density.straighten(density.prepare(compliant, times))
    density = density._replace(whitening=Whitening.fit(y.swapaxes(0, 1)))
    if not (steps and chart.kept.size):
        return density
    # The widened states are normal too if the model is right. A short tail shows a squeeze.
    watched = rng.choice(times, _CHECKED, p=chance / chance.sum())
    wide = density.straighten(density.prepare(widened[:, watched], watched)).swapaxes(0, 1)
    z = Whitening.fit(wide)(np.concatenate(wide), np.repeat(np.arange(_CHECKED), len(widened)))
    found = np.quantile(np.vecdot(z, z), [0.5, 0.995])
    normal = gammainccinv(z.shape[1] / 2, [0.5, 0.005])
    return density._replace(
        understated=max((normal[1] / normal[0] - 1) / (found[1] / found[0] - 1), 1)
    )
