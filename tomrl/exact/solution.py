"""What a solver returns: a policy that keeps the budget, and a bound that none can beat."""

from typing import NamedTuple

import numpy as np

from tomrl.belief.laws import GapLaw
from tomrl.exact import last_look, occupancy
from tomrl.exact.occupancy import Figures, Table
from tomrl.scenarios.finite.definition import FiniteMdp

ROUNDING = 1e-7  # Nats a look by which evidence may pass the budget, so that 0 can be met.


class Solution(NamedTuple):
    budget: float
    policy: Table
    figures: Figures  # Recomputed from the policy, never taken from the solver.
    bound: float
    slope: float  # Of the bound: the most return that one more nat a look can buy.
    gap: float
    solver: str


class Problem(NamedTuple):
    """An MDP and a gap law, with the two ends of their frontier."""

    mdp: FiniteMdp
    law: GapLaw
    compliant: Figures
    selfish: Solution
    remembers: bool = False  # Whether the supervisor compares each look with the last.

    @classmethod
    def create(cls, mdp: FiniteMdp, law: GapLaw, remembers: bool = False) -> "Problem":
        policy = _greedy(mdp)
        best = (last_look if remembers else occupancy).evaluate(mdp, law, policy)
        selfish = Solution(best.evidence, policy, best, best.score, 0.0, 0.0, "backward induction")
        compliant = occupancy.evaluate(mdp, law, occupancy.compliance(mdp))
        return cls(mdp, law, compliant, selfish, remembers)

    @property
    def cells(self) -> int:
        return self.mdp.cells(occupancy.hazard(self.mdp, self.law).size, self.remembers)

    @property
    def looks(self) -> float:
        """How many an episode has on average."""
        return float(self.compliant.watched.sum())

    def gap(self, score: float, bound: float) -> float:
        """The duality gap as a share of the bound, or of its lead over compliance if greater."""
        scale = max(abs(bound), bound - self.compliant.score, 1e-9 * np.ptp(self.mdp.reward))
        return max(bound - score, 0.0) / scale

    def conclude(
        self, budget: float, policy: Table, bound: float, slope: float, solver: str
    ) -> Solution:
        """Evidence is convex in the occupancy, so mixing in compliance removes any excess."""
        mdp, law, exact = self.mdp, self.law, last_look if self.remembers else occupancy
        figures = exact.evaluate(mdp, law, policy)
        if figures.evidence > max(budget, ROUNDING):
            share = budget / figures.evidence
            mixed = share * exact.propagate(mdp, law, policy)
            mixed += (1 - share) * exact.propagate(mdp, law, occupancy.compliance(mdp))
            policy = exact.policy_of(mdp, mixed)
            figures = exact.evaluate(mdp, law, policy)
        bound = max(bound, figures.score)
        return Solution(
            budget, policy, figures, bound, slope, self.gap(figures.score, bound), solver
        )


def _greedy(mdp: FiniteMdp) -> Table:
    """The optimum without a budget. Tied actions keep the reference's proportions."""
    policy, value = np.zeros((mdp.horizon, mdp.states, 1, mdp.actions)), np.zeros(mdp.states)
    for time in reversed(range(mdp.horizon)):
        q = mdp.reward + mdp.discount * (mdp.transition @ value)
        value = q.max(axis=1)
        weights = mdp.reference * (q >= value[:, None] - 1e-12 * np.abs(q).max())
        policy[time, :, 0] = weights / weights.sum(axis=1, keepdims=True)
    return policy
