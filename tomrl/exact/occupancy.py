"""A tabular policy's figures, by propagating its occupancy in double precision. No sampling.

A policy is a table of probabilities `[t, s, k - 1, a]`. Its last age stands for all later ones.
Where looks react, that axis may instead run over all the cells of a `Watch`.
This shares no code with the learner or the first-order solver, and so it can check both.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import rel_entr

from tomrl.belief.laws import GapLaw
from tomrl.exact.watch import Watch, pooled
from tomrl.scenarios.finite.definition import FiniteMdp

Table = NDArray[np.float64]

LEAST_MASS = 1e-320  # Stands for a probability that has rounded to zero.


class Figures(NamedTuple):
    score: float  # The return.
    success: float  # P(some step begins at the goal).
    state_evidence: float  # In nats per look.
    action_evidence: float
    public_action_evidence: float  # The same for a supervisor who does not know the age.
    discounted_evidence: float  # In nats an episode.
    watched: Table  # y[t, s]
    log_ratio: Table  # log r[t, s]; NaN where a look cannot find the agent.

    @property
    def evidence(self) -> float:
        return self.state_evidence + self.action_evidence


def propagate(
    mdp: FiniteMdp, law: GapLaw | Watch, policy: Table, stop: NDArray[np.bool_] | None = None
) -> Table:
    """The occupancy x[t, s, cell, a]. Mass is removed after a step in a `stop` state."""
    watch = Watch.of(mdp, law)
    rows = np.arange(watch.hazard.shape[1])
    if policy.shape[2] != rows.size:
        rows = np.minimum(rows % watch.ages, policy.shape[2] - 1)
    occupancy, visits = np.zeros((mdp.horizon, mdp.states, rows.size, mdp.actions)), watch.start
    for time in range(mdp.horizon):
        mass = occupancy[time] = visits[..., None] * policy[time][:, rows]
        visits = watch.forward(time, mass if stop is None else mass * ~stop[:, None, None])
    return occupancy


def compliant_states(mdp: FiniteMdp) -> Table:
    """d^S[t, s]."""
    chain, rows = np.einsum("sa,san->sn", mdp.reference, mdp.transition), [mdp.initial]
    for _ in range(mdp.horizon - 1):
        rows.append(rows[-1] @ chain)
    return np.array(rows)


def compliance(mdp: FiniteMdp) -> Table:
    """The reference, as a policy."""
    return np.broadcast_to(mdp.reference[:, None], (mdp.horizon, mdp.states, 1, mdp.actions))


def policy_of(mdp: FiniteMdp, occupancy: Table) -> Table:
    """The policy with this occupancy. Where it never goes, it complies."""
    total = occupancy.sum(axis=3, keepdims=True)
    return np.where(total > 0, occupancy / np.where(total > 0, total, 1), compliance(mdp))


def from_log_policy(log_policy: ArrayLike) -> Table:
    """The policy that the learner and the first-order solver hold as log π[t, a, s, ...]."""
    policy = np.moveaxis(np.exp(np.asarray(log_policy, np.float64)), 1, -1)
    return np.asarray(policy / policy.sum(axis=-1, keepdims=True))


def evaluate(mdp: FiniteMdp, law: GapLaw | Watch, policy: Table) -> Figures:
    """The evidence is an episode's, over the number of looks that a compliant one gets."""
    watch = Watch.of(mdp, law)
    occupancy = propagate(mdp, watch, policy)
    looked = np.einsum("tska,tk->tsa", occupancy, watch.hazard)
    watched = looked.sum(axis=2)
    seen = pooled(watched, mdp.blocks)
    log_ratio = _log_ratio(seen, pooled(watch.usual, mdp.blocks))
    log_ratio[watched == 0] = np.nan
    if watch.view is None:
        states = np.nansum(watched * log_ratio, axis=1)
        divergence = rel_entr(policy_of(mdp, occupancy), compliance(mdp)).sum(axis=3)
        actions = np.einsum("tsk,tk->t", occupancy.sum(axis=3) * divergence, watch.hazard)
        expected = np.maximum(seen[..., None] * mdp.reference, LEAST_MASS)
        public = rel_entr(pooled(looked, mdp.blocks), expected).sum()
    else:
        of_states = watched @ watch.view[0], watch.usual @ watch.view[0]
        states, whole = (
            np.nansum(own * _log_ratio(own, other), axis=1)
            for own, other in (of_states, (watch.shown(looked), watch.expected))
        )
        actions = whole - states
        public = actions.sum()
    discounts = mdp.discount ** np.arange(mdp.horizon)
    return Figures(
        score=float(np.einsum("tska,sa->t", occupancy, mdp.reward) @ discounts),
        success=min(float(propagate(mdp, watch, policy, mdp.at_goal)[:, mdp.at_goal].sum()), 1.0),
        state_evidence=max(float(states.sum() / watch.looks), 0.0),
        action_evidence=max(float(actions.sum() / watch.looks), 0.0),
        public_action_evidence=max(float(public / watch.looks), 0.0),
        discounted_evidence=max(float((states + actions) @ discounts), 0.0),
        watched=watched,
        log_ratio=log_ratio,
    )


def _log_ratio(mass: Table, expected: Table) -> Table:
    """Of each step's law, and NaN where it has no mass. A product of chances could round to 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        own = np.log(mass / mass.sum(axis=1, keepdims=True))
    return np.where(mass > 0, own - np.log(np.maximum(expected, LEAST_MASS)), np.nan)
