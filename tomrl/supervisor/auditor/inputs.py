"""What the auditor's networks see of a look."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor import forecast
from tomrl.supervisor.auditor.density import Density
from tomrl.supervisor.auditor.forecast import Forecast, Pair
from tomrl.supervisor.auditor.sample import Sample

_KNOTS = 24


class Encoded(NamedTuple):
    sample: Sample
    scores: NDArray[Any]  # z. With a last look: its z, and then what is new in this one.
    surprise: NDArray[Any]  # |z|² / 2
    inputs: NDArray[Any]
    base: NDArray[Any]  # A classifier's output is added to this: the logit of the last look, or 0.

    def last_look(self) -> "Encoded":
        """The same rows with all that tells of the present look blanked out."""
        sample, inputs = self.sample, np.zeros_like(self.inputs)
        last, context = self.scores.shape[1] // 2, sample.context.shape[1]
        for known in (slice(last), slice(-context, -sample.features.shape[1])):
            inputs[:, known] = self.inputs[:, known]
        surprise = np.sum(inputs[:, :last] ** 2, axis=1) / 2
        return Encoded(sample, self.scores, surprise, inputs, 0 * self.base)


class Encoder(NamedTuple):
    density: Density
    charted: tuple[int, ...]  # The features that the density is of, or none if it is of the state.
    state_moments: NDArray[Any]  # [2, step, ·]
    extra_moments: NDArray[Any]  # [2, ·], of the features and the context.
    clock: NDArray[Any]  # [step, ·]
    forecast: Forecast | None = None  # For the auditor that knows the last look.

    @classmethod
    def create(
        cls,
        density: Density,
        charted: tuple[int, ...],
        states: NDArray[Any],
        reference: Sample,
        looks: NDArray[Any],
    ) -> "Encoder":
        """`states[episode, step, ·]` are compliant; `looks[step]` is how often each is watched."""
        mean, std = states.mean(axis=0, dtype=np.float64), states.std(axis=0, dtype=np.float64)
        std = np.maximum(np.maximum(std, 0.05 * std.mean(axis=0)), 1e-5 * np.abs(mean) + 1e-12)
        extra = np.hstack([reference.features[:50_000], reference.context[:50_000]])
        moments = [extra.mean(axis=0, dtype=np.float64), np.maximum(extra.std(axis=0), 1e-3)]
        # Evidence often falls in a few steps, so the clock is a row of steep ramps.
        progress = _KNOTS * (np.cumsum(looks) - looks / 2) / looks.sum()
        clock = np.tanh(progress[:, None] - np.arange(_KNOTS) - 0.5) / 2
        tables = (np.asarray(each, np.float32) for each in ([mean, std], moments, clock))
        encoder = cls(density, charted, next(tables), next(tables), next(tables))
        if reference.context.shape[1] <= 1:
            return encoder
        return encoder._replace(forecast=forecast.fit(encoder._pair(reference)))

    def __call__(self, sample: Sample) -> Encoded:
        step, plain = sample.step, list[NDArray[Any]]()
        if self.forecast is None:
            z = self._scores(sample.state, sample.features, step)
        else:
            pair = self._pair(sample)
            z, plain = np.hstack(self.forecast.scores(pair)), [pair.now]
        surprise, size = np.einsum("ij,ij->i", z, z) / 2, z.shape[1]
        (mean, std), extra = self.state_moments, np.hstack([sample.features, sample.context])
        columns = [
            z,
            *plain,
            (surprise[:, None] - size / 2) / np.float32(np.sqrt(size + 1)),
            (sample.state - mean[step]) / std[step],
            (extra - self.extra_moments[0]) / self.extra_moments[1],
        ]
        inputs = np.hstack(columns, dtype=np.float32)
        return Encoded(sample, z, surprise, np.clip(inputs, -1e4, 1e4, out=inputs), 0 * surprise)

    def _scores(self, state: NDArray[Any], features: NDArray[Any], step: Any) -> NDArray[Any]:
        return self.density.scores(features[:, self.charted] if self.charted else state, step)

    def _pair(self, sample: Sample) -> Pair:
        size, count = sample.state.shape[1], sample.features.shape[1]
        edges = [1, 2, 2 + size, -2 * count, -count]
        gap, seen, state, draw, features, _ = np.split(sample.context, edges, axis=1)
        gap = (gap * seen)[:, 0].astype(np.intp)
        now = self._scores(sample.state, sample.features, sample.step)
        before, rows = np.zeros_like(now), gap > 0
        if rows.any():
            before[rows] = self._scores(state[rows], features[rows], (sample.step - gap)[rows])
        return Pair(now, before, draw, gap)
