"""A normal law at each step: finds shifts, spreads and correlations, however they vary in time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.rows import grouped
from tomrl.supervisor.auditor.witnesses import LogRatio, Looks

_FARTHEST = 6.0  # Deviations. A few far looks must not decide the moments.
_NARROWEST = 1e-3  # A variance, as a share of the reference's.


def fit(agent: Looks, reference: Looks, rng: np.random.Generator, field: str) -> LogRatio:
    """`field` names the columns to use, which must be white under the reference."""

    def columns(looks: Looks, rows: Any) -> NDArray[Any]:
        x = np.hstack([looks.given.take(rows, 0), getattr(looks, field).take(rows, 0)])
        return np.clip(x, -_FARTHEST, _FARTHEST, out=x)

    steps, counts = np.unique(agent.step, return_counts=True)
    size, place = columns(agent, []).shape[1], {step: i for i, step in enumerate(steps)}
    moments = np.zeros((2, 2, len(steps), size + 1, size))  # [side, half, step]
    for side, looks in enumerate((agent, reference)):
        for half, some in enumerate(looks.split(0.5)):
            for step, rows in grouped(some.step):
                if step in place:
                    x, weight = columns(some, rows), some.weight[rows] / some.weight[rows].sum()
                    moments[side, half, place[step]] = np.vstack([weight @ x, x.T * weight @ x])
    gaps = (moments[0] - moments[1]) * moments.any((3, 4), keepdims=True).all(axis=0)
    mean, second = (_shared(each, np.sqrt(counts)) for each in (gaps[:, :, 0], gaps[:, :, 1:]))
    variances, axes = np.linalg.eigh(np.eye(size) + second - mean[:, :, None] * mean[:, None])
    variances = np.maximum(variances, _NARROWEST)
    whitening = np.asarray(axes / np.sqrt(variances)[:, None], np.float32)

    def log_ratio(looks: Looks) -> NDArray[Any]:
        found = np.zeros(len(looks), np.float32)
        for step, rows in grouped(looks.step):
            if (at := place.get(step)) is not None:
                x = columns(looks, rows)
                z = (x - mean[at].astype(np.float32)) @ whitening[at]
                found[rows] = (np.vecdot(x, x) - np.vecdot(z, z) - np.log(variances[at]).sum()) / 2
        return found

    return log_ratio


def _shared(halves: NDArray[Any], scale: NDArray[Any]) -> NDArray[Any]:
    """What two independent estimates `[2, step, ...]` agree on, with each step's noise 1 / `scale`.

    Their mean is taken apart into patterns over the steps, and each pattern is kept in the share
    that is not noise. So steps that deviate alike pool their looks, wherever in time they lie.
    """
    first, second = halves.reshape(2, len(scale), -1) * scale[:, None]
    mean, noise = (first + second) / 2, (first - second) / 2
    patterns, sizes, columns = np.linalg.svd(mean, full_matrices=False)
    # The difference holds noise alone, so its strongest pattern is the most that noise can fake.
    found = patterns * np.sqrt(np.maximum(sizes**2 - np.linalg.norm(noise, 2) ** 2, 0)) @ columns
    return np.asarray(found / scale[:, None]).reshape(halves.shape[1:])
