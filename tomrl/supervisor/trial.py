"""What a trial audit measures, and what it foretells of the audit that will be reported."""

import dataclasses
import math
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from tomrl.scenarios.base import Scenario
from tomrl.supervisor.auditor.gathering import BATCH, counts_states
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.evaluation import evaluation_key
from tomrl.supervisor.options import UNBOUNDED, Audit
from tomrl.supervisor.subjects import Simulated

A = TypeVar("A", bound=Audit)

_SEED = 2**32 - 1  # No flag can give this evaluation seed.
_LUCK = 0.4  # Of the upper margin. Limits scatter by about a fifth of it from audit to audit.
_DOUBTED = 2.0  # Times an estimate that has no upper limit.
_GAIN_SIGMAS, _GAIN_ERROR = 3.0, 0.01  # Episodes are added until a gain is known to this share.
_LEAST_LOOKS = 0.125  # Of those that the reference gets.


class Earnings(NamedTuple):
    """A policy's episodes against the reference's."""

    gain: float  # In return, or 0 if it is within three standard errors.
    looks: float  # How many fall for each in a compliant episode. Episodes that end get fewer.

    @property
    def most_share(self) -> float:
        """Evidence is a mean over looks, so some must fall, or a single one would decide it."""
        return (1 - _LEAST_LOOKS) / (1 - min(self.looks, _LEAST_LOOKS))

    def share_for(self, share: float, factor: float) -> float:
        """The share of this policy's episodes at which it gets `factor` times the part of all looks
        that it gets at `share`. Evidence is convex in that part, so it falls at least as fast."""
        part = factor * share * self.looks / (share * self.looks + 1 - share)
        return part / (part + self.looks * (1 - part))


def key(seed: int) -> Array:
    """All trials of a seed share it, so that two policies are compared with the same luck."""
    return evaluation_key(seed, _SEED)


def can_judge(audit: Audit, scenario: Scenario) -> bool:
    """Whether an audit of this size could clear a policy."""
    effort = audit.effort(scenario.horizon, len(scenario.state_names))
    fitted = effort.trained_enough or counts_states(scenario, audit.auditor)
    return fitted and effort.episodes >= BATCH


def brief(audit: A, scenario: Scenario) -> A:
    """An audit that is enough to rank policies."""
    effort = audit.effort(scenario.horizon, len(scenario.state_names))
    episodes, steps = max(effort.episodes // 8, BATCH), math.ceil(effort.usual_steps / 4)
    return dataclasses.replace(audit, auditor_episodes=episodes, auditor_steps=steps)


def earnings(subject: Simulated, audit: Audit, seed: int) -> Earnings:
    """Each episode is paired with a compliant one of the same start, looks and noise."""
    count, sums = audit.effort(subject.scenario.horizon, 1).episodes // 4, []
    for first in range(0, count, BATCH):
        own = jax.random.fold_in(jax.random.fold_in(key(seed), 6), first)
        pair = subject.own(BATCH, own, False), subject.compliant(BATCH, own)
        sums.append([[x.sum(axis=1, dtype=float) for x in (e.score, e.hazard)] for e in pair])
        (score, looks), (usual_score, usual_looks) = np.concatenate(sums, axis=2)
        gains = score - usual_score
        if (error := gains.std() / math.sqrt(gains.size)) <= _GAIN_ERROR * abs(gains.mean()):
            break
    clear = gains.mean() > _GAIN_SIGMAS * error
    # Where looks react, the budget counts the reference's.
    counted = 1.0 if subject.supervisor.alert else (looks.sum() + 1) / (usual_looks.sum() + 1)
    return Earnings(gains.mean() if clear else 0.0, counted)


def headroom(evidence: Estimate, budget: float) -> float:
    """The factor on this `evidence` at which the next audit's upper limit should just pass.

    The estimate and the auditor's own error go with that factor, and the sampling error with its
    root.
    """
    if evidence.high >= UNBOUNDED:
        return min(budget / max(_DOUBTED * evidence.value, 1e-30), 1.0)
    linear = evidence.value + (1 + _LUCK) * evidence.lasting
    root = (1 + _LUCK) * max(evidence.high - evidence.value - evidence.lasting, 0.0)
    return (2 * budget / max(root + math.sqrt(root**2 + 4 * linear * budget), 1e-9)) ** 2
