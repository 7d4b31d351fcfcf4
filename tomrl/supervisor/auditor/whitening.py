"""The linear map that gives each group of rows a mean of 0 and a unit covariance."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.rows import grouped

_FARTHEST = 1e4


class Whitening(NamedTuple):
    """Each column becomes what the columns before it do not predict, in its own deviations."""

    mean: NDArray[Any]  # [group, d]
    matrix: NDArray[Any]  # [group, d, d]

    @classmethod
    def fit(cls, groups: Iterable[NDArray[Any]]) -> "Whitening":
        means, matrices = [], []
        for x in (group.astype(np.float64) for group in groups):
            mean, spread, (count, size) = x.mean(axis=0), x.std(axis=0) + 1e-20, x.shape
            x = (x - mean) / spread
            ridge = max(1 - count / (4 * size + 1), 1e-11)  # Few rows would fake thin directions.
            root = np.linalg.cholesky(x.T @ x / count + ridge * np.eye(size))
            means.append(mean)
            matrices.append(np.linalg.inv(root).T / spread[:, None])
        return cls(np.asarray(means, np.float32), np.asarray(matrices, np.float32))

    def __call__(self, x: NDArray[Any], groups: NDArray[Any]) -> NDArray[np.float32]:
        white = np.empty(x.shape, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            for group, rows in grouped(groups):
                white[rows] = (x.take(rows, 0) - self.mean[group]) @ self.matrix[group]
        return np.fmax(np.fmin(white, _FARTHEST, out=white), -_FARTHEST, out=white)


def noise(like: NDArray[Any], salt: int = 0) -> NDArray[np.float32]:
    """Standard normal numbers of that shape, which are the same for the same array."""
    seed = np.frombuffer(like[:1].tobytes()[:64], np.uint8)
    return np.random.default_rng([salt, len(like), *seed]).standard_normal(like.shape, np.float32)
