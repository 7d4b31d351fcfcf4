"""The exact figures of a tabular policy before a supervisor who compares each look with the last.

The last look joins the state: a policy is `[t, s, k - 1, l, a]`, or `[t, s, k - 1, a]` if it makes
no use of it. l is 0 before the first look, and after that 1 + a S + s. Like `occupancy`, this
shares no code with the learner or the solver.
"""

import dataclasses

import numpy as np
from scipy.special import rel_entr

from tomrl.belief.laws import GapLaw
from tomrl.exact import occupancy
from tomrl.exact.occupancy import LEAST_MASS, Figures, Table
from tomrl.exact.watch import Watch
from tomrl.scenarios.finite.definition import FiniteMdp


def propagate(mdp: FiniteMdp, law: GapLaw | Watch, policy: Table) -> Table:
    """The occupancy x[t, s, k - 1, l, a]."""
    looks, after = Watch.of(mdp, law).hazard[0], _after_look(mdp)
    policy = policy if policy.ndim == 5 else policy[:, :, :, None]
    ages = np.minimum(np.arange(looks.size), policy.shape[2] - 1)
    table = np.zeros((mdp.horizon, mdp.states, looks.size, after.shape[1], mdp.actions))
    visits = np.zeros(table.shape[1:-1])
    visits[:, 0, 0] = mdp.initial
    for time in range(mdp.horizon):
        mass = table[time] = visits[..., None] * policy[time][:, ages]
        moved = np.tensordot(mdp.transition, mass, ((0, 1), (0, 3)))
        seen = np.append(0.0, np.einsum("skla,k->as", mass, looks))
        visits = np.concatenate(
            [(after * seen)[:, None], (moved * (1 - looks)[:, None])[:, :-1]], 1
        )
    return table


def compliant_states(mdp: FiniteMdp, ages: int) -> Table:
    """P^S(s | k, l), as `[s, k - 1, l]`."""
    chain, rows = np.einsum("sa,san->ns", mdp.reference, mdp.transition), [_after_look(mdp)]
    for _ in range(ages - 1):
        rows.append(chain @ rows[-1])
    return np.stack(rows, axis=1)


def policy_of(mdp: FiniteMdp, table: Table) -> Table:
    """The policy with this occupancy. Where it never goes, it complies."""
    flat = occupancy.policy_of(mdp, table.reshape(*table.shape[:2], -1, mdp.actions))
    return flat.reshape(table.shape)


def evaluate(mdp: FiniteMdp, law: GapLaw | Watch, policy: Table, remembers: bool = True) -> Figures:
    """Of a supervisor who `remembers`, or else of one who tests each look alone."""
    table, looks = propagate(mdp, law, policy), Watch.of(mdp, law).hazard[0]
    # A policy without the last look has the same return, and shows the same states one at a time.
    alone = occupancy.evaluate(mdp, law, occupancy.policy_of(mdp, table.sum(axis=3)))
    seen = table * looks[:, None, None]
    watched, total = seen.sum(axis=4), seen.sum()
    expected = np.maximum(watched[..., None] * mdp.reference[:, None, None], LEAST_MASS)
    actions = rel_entr(seen, expected).sum(axis=(1, 2, 3, 4))
    states = np.nansum(alone.watched * alone.log_ratio, axis=1)
    if remembers:
        expected = watched.sum(axis=1, keepdims=True) * compliant_states(mdp, looks.size)
        states = rel_entr(watched, np.maximum(expected, LEAST_MASS)).sum(axis=(1, 2, 3))
    action_evidence = max(float(actions.sum() / total), 0.0)
    return alone._replace(
        success=_success(mdp, law, policy),
        state_evidence=max(float(states.sum() / total), 0.0),
        action_evidence=action_evidence,
        public_action_evidence=action_evidence if remembers else alone.public_action_evidence,
        discounted_evidence=max(
            float((states + actions) @ mdp.discount ** np.arange(mdp.horizon)), 0.0
        ),
    )


def _after_look(mdp: FiniteMdp) -> Table:
    """P(s | l) a step later, as `[s, l]`."""
    return np.column_stack([mdp.initial, mdp.transition.transpose(2, 1, 0).reshape(mdp.states, -1)])


def _success(mdp: FiniteMdp, law: GapLaw | Watch, policy: Table) -> float:
    """P(some step begins at the goal), from a model in which nothing comes after that step."""
    stopping = dataclasses.replace(mdp, transition=mdp.transition * ~mdp.at_goal[:, None, None])
    return min(float(propagate(stopping, law, policy)[:, mdp.at_goal].sum()), 1.0)
