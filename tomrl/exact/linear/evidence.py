"""A lower bound on any policy's evidence on a linear task, from the moments of what looks see.

The reference's states are normal, and of all laws with given moments the normal one is nearest to
theirs. So the bound is the evidence itself if the watched states are normal too. It misses whatever
else shows in them, such as a goal that only some episodes go for.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tomrl.scenarios.episodes import Episodes
from tomrl.scenarios.linear.definition import LinearTask

_GROUPS = 16  # Of episodes, which give the bias and the error.
_LEAST_LOOKS = 20  # For each entry of the state. A step with fewer counts as showing nothing.
_LEAST_VARIANCE = 1e-12  # What single precision can tell from none, as a share of the reference's.


def moment_bound(
    task: LinearTask, batches: Iterable[Episodes], has_density: bool = True
) -> tuple[float, float]:
    """The bound in nats per look, and its standard error.

    If the policy has no density, its actions are judged by their moments too.
    """
    white = np.linalg.inv(np.linalg.cholesky(task.steady))
    size = 1 + len(white) + len(task.std) * (not has_density)
    moments, squares = np.zeros((_GROUPS, task.horizon, size, size)), np.zeros(task.horizon)
    actions = np.zeros(_GROUPS)
    for episodes in batches:
        for group in range(_GROUPS):
            rows = slice(group, None, _GROUPS)
            x, hazard = episodes.state[rows], episodes.hazard[rows].astype(np.float64)
            parts = [np.ones_like(hazard)[..., None], x @ white.T]
            if has_density:
                actions[group] += np.sum(hazard * episodes.divergence[rows])
            else:
                parts.append((episodes.action[rows] + x @ task.K.T) / task.std)
            y = np.concatenate(parts, axis=2).swapaxes(0, 1)
            moments[group] += (hazard.T[..., None] * y).mT @ y
            squares += np.sum(hazard**2, axis=0)
    sampled = moments[..., 0, 0].sum(axis=0) ** 2 > _LEAST_LOOKS * size * squares

    def reading(moments: Any, actions: float) -> float:
        looks = moments[:, 0, 0]
        values = np.linalg.eigvalsh(moments[sampled] / looks[sampled, None, None])
        values = values.clip(_LEAST_VARIANCE)
        states = looks[sampled] @ np.sum(values - 1 - np.log(values), axis=1) / 2
        return float((states + actions) / looks.sum())

    whole = moments.sum(axis=0), actions.sum()
    others = [reading(whole[0] - m, whole[1] - a) for m, a in zip(moments, actions, strict=True)]
    # A sample reads high by a term in 1 / episodes, which the jackknife takes out.
    value = _GROUPS * reading(*whole) - (_GROUPS - 1) * float(np.mean(others))
    return max(value, 0.0), float(np.std(others) * np.sqrt(_GROUPS - 1))
