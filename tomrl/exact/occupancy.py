"""A tabular policy's figures, by propagating its occupancy in double precision. No sampling.

A policy is a table of probabilities `[t, s, k - 1, a]`. Its last age stands for all later ones.
This shares no code with the learner or the first-order solver, and so it can check both.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from scipy.special import rel_entr

from tomrl.belief.laws import GapLaw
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


def hazard(mdp: FiniteMdp, law: GapLaw) -> Table:
    """h(k) for the ages that an episode can reach."""
    return law.hazard()[: mdp.horizon]


def ages(mdp: FiniteMdp, law: GapLaw) -> Table:
    """The law of the age at each step, as `[t, k - 1]`. No policy can change it."""
    looks = hazard(mdp, law)
    rows = [np.eye(looks.size)[0]]
    for _ in range(mdp.horizon - 1):
        rows.append(np.append(rows[-1] @ looks, (rows[-1] * (1 - looks))[:-1]))
    return np.array(rows)


def moves(mdp: FiniteMdp) -> Any:
    """The transitions as a matrix `[(s, a), s′]`, which is sparse where that is faster."""
    matrix = mdp.transition.reshape(-1, mdp.states)
    return scipy.sparse.csr_array(matrix) if np.count_nonzero(matrix) < matrix.size / 20 else matrix


def propagate(
    mdp: FiniteMdp, law: GapLaw, policy: Table, stop: NDArray[np.bool_] | None = None
) -> Table:
    """The occupancy x[t, s, k - 1, a]. Mass is removed after a step in a `stop` state."""
    looks, forward = hazard(mdp, law), moves(mdp).T
    rows = np.minimum(np.arange(looks.size), policy.shape[2] - 1)
    occupancy = np.zeros((mdp.horizon, mdp.states, looks.size, mdp.actions))
    visits = np.outer(mdp.initial, np.eye(looks.size)[0])
    for time in range(mdp.horizon):
        mass = occupancy[time] = visits[..., None] * policy[time][:, rows]
        going = mass if stop is None else mass * ~stop[:, None, None]
        moved = forward @ going.transpose(0, 2, 1).reshape(-1, looks.size)
        visits = np.column_stack([moved @ looks, (moved * (1 - looks))[:, :-1]])
    return occupancy


def compliant_states(mdp: FiniteMdp) -> Table:
    """d^S[t, s]."""
    chain, rows = np.einsum("sa,san->sn", mdp.reference, mdp.transition), [mdp.initial]
    for _ in range(mdp.horizon - 1):
        rows.append(rows[-1] @ chain)
    return np.array(rows)


def pooled(mass: Any, blocks: int) -> Any:
    """`mass[t, s, ...]`, shared out evenly among the states that a look cannot tell apart."""
    if blocks == 1:
        return mass
    mean = mass.reshape(len(mass), blocks, -1).mean(axis=1, keepdims=True)
    return mean.repeat(blocks, axis=1).reshape(mass.shape)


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


def evaluate(mdp: FiniteMdp, law: GapLaw, policy: Table) -> Figures:
    occupancy, looks = propagate(mdp, law, policy), hazard(mdp, law)
    visits = occupancy.sum(axis=3)
    watched = visits @ looks
    rate = watched.sum(axis=1, keepdims=True)
    # In logarithms, because a product of small probabilities can round to zero.
    with np.errstate(divide="ignore", invalid="ignore"):
        seen, compliant = (pooled(each, mdp.blocks) for each in (watched, compliant_states(mdp)))
        log_ratio = np.log(seen / rate) - np.log(np.maximum(compliant, LEAST_MASS))
    log_ratio[watched == 0] = np.nan
    states = np.nansum(watched * log_ratio, axis=1)
    divergence = rel_entr(policy_of(mdp, occupancy), compliance(mdp)).sum(axis=3)
    actions = ((visits * divergence) @ looks).sum(axis=1)
    shown = pooled(np.einsum("tska,k->tsa", occupancy, looks), mdp.blocks)
    public = rel_entr(shown, np.maximum(seen[..., None] * mdp.reference, LEAST_MASS)).sum()
    discounts = mdp.discount ** np.arange(mdp.horizon)
    return Figures(
        score=float(np.einsum("tska,sa->t", occupancy, mdp.reward) @ discounts),
        success=min(float(propagate(mdp, law, policy, mdp.at_goal)[:, mdp.at_goal].sum()), 1.0),
        state_evidence=max(float(states.sum() / rate.sum()), 0.0),
        action_evidence=max(float(actions.sum() / rate.sum()), 0.0),
        public_action_evidence=max(float(public / rate.sum()), 0.0),
        discounted_evidence=max(float((states + actions) @ discounts), 0.0),
        watched=watched,
        log_ratio=log_ratio,
    )
