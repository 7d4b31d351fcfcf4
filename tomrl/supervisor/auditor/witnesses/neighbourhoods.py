"""A normal law in each small neighbourhood: finds fine structure in a few dimensions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tomrl.supervisor.auditor.rows import grouped
from tomrl.supervisor.auditor.witnesses import LogRatio, Looks

_ROWS_A_PARAMETER = 150
_MOST_NATS = 4.0  # Of a normal law's ratio, which is not to be trusted far from its centre.


def fit(agent: Looks, reference: Looks, rng: np.random.Generator) -> LogRatio:
    """A neighbourhood holds the looks that are nearest to one look, drawn at random."""
    size, some = agent.values.shape[1], reference.values[:8192]
    centre, spread = some.mean(axis=0), some.std(axis=0) + np.float32(1e-20)
    count = max(len(agent) // (_ROWS_A_PARAMETER * (size + 1) * (size + 2) // 2), 1)
    tree = KDTree((agent.values[rng.choice(len(agent), count)] - centre) / spread)

    def placed(looks: Looks) -> tuple[NDArray[Any], dict[int, NDArray[np.intp]]]:
        x = np.clip((looks.values - centre) / spread, -1e3, 1e3)
        return x, dict(grouped(tree.query(x, eps=1)[1]))

    sides = [(*placed(looks), looks.weight / looks.looks) for looks in (agent, reference)]
    laws = {}
    for cell in sides[0][1].keys() & sides[1][1].keys():
        found = np.array([_moments(x[rows[cell]], weight[rows[cell]]) for x, rows, weight in sides])
        # Each side gets a few looks of both, so that neither law is ever singular.
        found += found.sum(axis=0) / found[:, 0, 0].sum() * (size + 2) / len(agent)
        laws[cell] = [_law(moments) for moments in found]

    def log_ratio(looks: Looks) -> NDArray[Any]:
        (x, cells), found = placed(looks), np.zeros(len(looks))
        for cell in cells.keys() & laws.keys():
            rows, masses = cells[cell], [law[0] for law in laws[cell]]
            own, other = (
                log_scale - np.sum(((x[rows] - mean) @ whitening) ** 2, axis=1) / 2
                for _, mean, whitening, log_scale in laws[cell]
            )
            found[rows] = np.log(masses[0] / masses[1]) + np.clip(
                own - other, -_MOST_NATS, _MOST_NATS
            )
        return found

    return log_ratio


def _moments(x: NDArray[Any], weight: NDArray[Any]) -> NDArray[np.float64]:
    """The weighted sums of 1, x and x xᵀ, as one matrix."""
    x = np.column_stack([np.ones(len(x)), x])
    return np.asarray(x.T * weight @ x)


def _law(moments: NDArray[Any]) -> tuple[float, NDArray[Any], NDArray[Any], float]:
    """The mass, the mean, a whitening matrix and the log of its determinant."""
    mass, mean = moments[0, 0], moments[0, 1:] / moments[0, 0]
    variances, axes = np.linalg.eigh(moments[1:, 1:] / mass - np.outer(mean, mean))
    spread = np.sqrt(np.maximum(variances, 1e-12))
    return (
        mass,
        mean.astype(np.float32),
        np.asarray(axes / spread, np.float32),
        -float(np.log(spread).sum()),
    )
