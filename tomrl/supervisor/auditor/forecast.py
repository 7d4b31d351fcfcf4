"""Where the reference would be after the last look, so that a leap from there counts as far.

The forecast is linear in the density's scores, with one fit for each gap. It only has to bring out
the tails, as the classifiers see both looks whole.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_ROWS_A_SLOPE = 40  # A gap with fewer for each of its slopes is fitted with its neighbours.
_JITTER = 0.05  # Deviations. It gives a thickness to what the last look all but settles.


class Pair(NamedTuple):
    """Rows of a look and the one before. A first look has a gap of 0."""

    now: NDArray[Any]  # Scores, as are the next.
    before: NDArray[Any]
    draw: NDArray[Any]  # The action at the last look.
    gap: NDArray[Any]

    @property
    def known(self) -> NDArray[Any]:
        return np.hstack([self.before, self.draw, np.ones_like(self.now[:, :1])])


class Forecast(NamedTuple):
    gaps: NDArray[Any]  # The shortest that each fit serves.
    slopes: list[NDArray[Any]]
    whitening: list[NDArray[Any]]

    def scores(self, pair: Pair) -> tuple[NDArray[Any], NDArray[Any]]:
        """Of the last look, and of what is new in this one. Together they are standard normal."""
        noise = np.random.default_rng(len(pair.now)).standard_normal(pair.now.shape, np.float32)
        fits, known = np.maximum(np.searchsorted(self.gaps, pair.gap, "right") - 1, 0), pair.known
        news = pair.now.copy()
        for index, (slope, whitening) in enumerate(zip(self.slopes, self.whitening, strict=True)):
            rows = (fits == index) & (pair.gap > 0)
            news[rows] = (news[rows] - known[rows] @ slope + _JITTER * noise[rows]) @ whitening
        return np.where(pair.gap[:, None] > 0, pair.before, noise), news


def fit(compliant: Pair) -> Forecast:
    known, size = compliant.known, compliant.now.shape[1]
    gaps, least = np.sort(compliant.gap[compliant.gap > 0]), _ROWS_A_SLOPE * (known.shape[1] + 1)
    forecast, first = Forecast(np.zeros(0), [], []), 0
    while size and len(gaps) - first >= least:
        last = int(np.searchsorted(gaps, gaps[first + least - 1], "right"))
        last = last if len(gaps) - last >= least else len(gaps)
        rows = (compliant.gap >= gaps[first]) & (compliant.gap <= gaps[last - 1])
        x, y = known[rows].astype(np.float64), compliant.now[rows].astype(np.float64)
        slope = np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-10)[0]
        left = y - x @ slope
        variances, axes = np.linalg.eigh(left.T @ left / (len(x) - x.shape[1]))
        forecast.slopes.append(slope)
        forecast.whitening.append(axes / np.sqrt(variances + _JITTER**2) @ axes.T)
        forecast, first = forecast._replace(gaps=np.append(forecast.gaps, gaps[first])), last
    return forecast
