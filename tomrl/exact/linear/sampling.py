"""What the moments of a linear policy do not tell, from simulated episodes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tomrl.exact.linear.model import Array, Model, Policy, normal_divergence

_EPISODES, _SHOWN, _HISTORIES = 16_384, 6, 512


class Sample(NamedTuple):
    success: float  # The share of episodes in which some step begins at the goal.
    clipped: float  # The share in which some action passes the task's limit.
    distance: Array  # [step, episode]: the root mean square of z, in a few of them.
    observed: Array


def simulate(model: Model, policy: Policy, share: float) -> Sample:
    """Episodes that follow `policy` with probability `share`, and otherwise the reference."""
    task, random = model.task, np.random.default_rng(0)
    values, vectors = np.linalg.eigh(task.W)
    shake, noise = vectors * np.sqrt(values.clip(0)), np.linalg.cholesky(policy.covariance)
    white, deceives = model.white, random.random(_EPISODES) < share
    x = random.standard_normal((_EPISODES, len(task.A))) @ np.linalg.cholesky(task.steady).T
    success, clipped, shown = np.zeros(_EPISODES, bool), np.zeros(_EPISODES, bool), []
    for cells, observed in _histories(model, _EPISODES, random):
        y = np.column_stack([np.ones(_EPISODES), x @ white.T])
        u = random.standard_normal((_EPISODES, len(task.std)))
        for cell in np.unique(cells):
            rows = deceives & (cells == cell)
            u[rows] = y[rows] @ policy.gain[cell].T + u[rows] @ noise[cell].T
        x[deceives] = y[deceives, 1:] @ model.root.T  # What has no effect may grow without bound.
        action = task.std * u - np.where(deceives[:, None], x @ model.feedback.T, x @ task.K.T)
        success |= (2 * x - task.goal) @ (task.Q @ task.goal) > 0
        clipped |= np.any(abs(action) > task.limit, axis=1)
        shown.append((np.sqrt(np.mean(y[:_SHOWN, 1:] ** 2, axis=1)), observed[:_SHOWN].copy()))
        x = x @ task.A.T + action @ task.B.T + random.standard_normal(x.shape) @ shake.T
    return Sample(
        float(success.mean()), float(clipped.mean()), *map(np.array, zip(*shown, strict=True))
    )


def history_evidence(model: Model, policy: Policy) -> float:
    """At most what the times of all earlier looks add to the evidence of a look's step and age.

    Given those times the state is normal, so this is the mean divergence of its law from the normal
    law with its cell's moments. It is in nats per look, with three standard errors added.
    """
    loop, shocks, totals = model.loop(policy), model.shocks(policy), np.zeros(_HISTORIES)
    shown = model.shown(policy, model.moments(policy), model.mass)
    usual = np.linalg.inv(shown / model.mass[:, None, None])
    moments = np.tile(np.eye(len(model.drift)), (_HISTORIES, 1, 1))
    for cells, _ in _histories(model, _HISTORIES, np.random.default_rng(0)):
        hazard = model.hazard[cells]
        seen = hazard > 0
        own = Policy(*(each[cells[seen]] for each in policy))
        shown = model.shown(own, moments[seen], np.ones(seen.sum()))
        totals[seen] += hazard[seen] * normal_divergence(usual[cells[seen]] @ shown)
        moments = loop[cells] @ moments @ loop[cells].mT + shocks[cells]
    return float(totals.mean() + 3 * totals.std() / np.sqrt(_HISTORIES)) / model.looks


def _histories(
    model: Model, count: int, random: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """For each step, the cell of each of `count` episodes, and whether the supervisor looks."""
    ages = np.zeros(count, int)
    for now in model.steps:
        observed = random.random(count) < model.hazards[ages]
        yield now.start + np.searchsorted(model.age[now], ages), observed
        ages = np.where(observed, 0, ages + 1)
