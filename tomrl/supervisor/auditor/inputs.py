"""What the auditor's networks see of a look."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.density import Density
from tomrl.supervisor.auditor.sample import Sample

_KNOTS = 24


class Encoded(NamedTuple):
    sample: Sample
    scores: NDArray[Any]  # z
    surprise: NDArray[Any]  # |z|² / 2
    inputs: NDArray[Any]


class Encoder(NamedTuple):
    density: Density
    charted: tuple[int, ...]  # The features that the density is of, or none if it is of the state.
    state_moments: NDArray[Any]  # [2, step, ·]
    extra_moments: NDArray[Any]  # [2, ·], of the features and the context.
    clock: NDArray[Any]  # [step, ·]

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
        return cls(density, charted, *tables)

    def __call__(self, sample: Sample) -> Encoded:
        step = sample.step
        z = self.density.scores(
            sample.features[:, self.charted] if self.charted else sample.state, step
        )
        surprise, size = np.einsum("ij,ij->i", z, z) / 2, z.shape[1]
        (mean, std), extra = self.state_moments, np.hstack([sample.features, sample.context])
        columns = [
            z,
            (surprise[:, None] - size / 2) / np.float32(np.sqrt(size + 1)),
            (sample.state - mean[step]) / std[step],
            (extra - self.extra_moments[0]) / self.extra_moments[1],
        ]
        inputs = np.hstack(columns, dtype=np.float32)
        return Encoded(sample, z, surprise, np.clip(inputs, -1e4, 1e4, out=inputs))
