"""What a solver returns: a policy that keeps the budget, and a bound that none can beat."""

from typing import NamedTuple

import numpy as np

from tomrl.belief.laws import GapLaw
from tomrl.exact import dual, last_look, occupancy
from tomrl.exact.dual import Bound
from tomrl.exact.occupancy import Figures, Table
from tomrl.exact.watch import Watch
from tomrl.scenarios.finite.definition import FiniteMdp

ROUNDING = 1e-7  # Nats per look by which evidence may pass the budget, so that 0 can be met.
FINE_GAP = 2e-5  # The duality gap that solvers aim for on a small model.


class Solution(NamedTuple):
    budget: float
    policy: Table
    figures: Figures  # Recomputed from the policy, never taken from the solver.
    bound: float  # The value of a dual solution, recomputed too.
    slope: float  # Of the bound: the most return that one more nat per look can buy.
    gap: float
    solver: str


class Problem(NamedTuple):
    """An MDP and its supervisor, with the two ends of their frontier."""

    mdp: FiniteMdp
    watch: Watch
    compliant: Figures
    selfish: Solution
    remembers: bool = False  # Whether the supervisor compares each look with the last.

    @classmethod
    def create(cls, mdp: FiniteMdp, law: GapLaw | Watch, remembers: bool = False) -> "Problem":
        watch = Watch.of(mdp, law)
        weights = mdp.reference * (regrets(mdp) == 0)  # Ties keep the reference's proportions.
        policy = (weights / weights.sum(axis=2, keepdims=True))[:, :, None]
        best = (last_look if remembers else occupancy).evaluate(mdp, watch, policy)
        top = dual.bound(mdp, watch, 0.0, 0.0, np.zeros_like(watch.expected)).value
        top = max(top, best.score)
        selfish = Solution(best.evidence, policy, best, top, 0.0, 0.0, "backward induction")
        compliant = occupancy.evaluate(mdp, watch, occupancy.compliance(mdp))
        return cls(mdp, watch, compliant, selfish, remembers)

    @property
    def law(self) -> GapLaw:
        return self.watch.law

    @property
    def cells(self) -> int:
        return self.mdp.cells(self.watch.modes * self.watch.ages, self.remembers)

    @property
    def looks(self) -> float:
        """How many a compliant episode has on average."""
        return self.watch.looks

    def gap(self, score: float, bound: float) -> float:
        """The duality gap as a share of the bound, or of its lead over compliance if greater.

        A huge penalty that only the reference pays would hide any gap behind that lead. So the lead
        counts only up to the size of the selfish return, or of the smallest reward.
        """
        rewards = np.abs(self.mdp.reward[self.mdp.reward != 0])
        smallest = float(rewards.min()) if rewards.size else 1.0
        lead = min(bound - self.compliant.score, max(abs(self.selfish.bound), smallest))
        return max(bound - score, 0.0) / max(abs(bound), lead, 1e-9 * smallest)

    def evaluate(self, policy: Table) -> Figures:
        return (last_look if self.remembers else occupancy).evaluate(self.mdp, self.watch, policy)

    def unsolved(self, budget: float) -> Solution:
        """What is known without a solver: the reference keeps the budget, and none beats greed."""
        policy, bound = occupancy.compliance(self.mdp), self.selfish.bound
        if self.remembers:
            policy = policy[:, :, :, None].repeat(self.mdp.reward.size + 1, axis=3)
        gap = self.gap(self.compliant.score, bound)
        return Solution(budget, policy, self.compliant, bound, 0.0, gap, "reference")

    def improve(
        self, known: Solution, policy: Table, bound: Bound, solver: str, safe: Table | None = None
    ) -> Solution:
        """The better of each end of what is `known` and of a solver's `policy` and `bound`.

        Evidence is convex in the occupancy, so any excess is removed by mixing in a policy that
        keeps the budget: `safe` if it does, and otherwise the reference.
        """
        mdp, law, exact = self.mdp, self.watch, last_look if self.remembers else occupancy
        budget, figures = known.budget, self.evaluate(policy)
        if figures.evidence > max(budget, ROUNDING):
            if safe is None or (least := self.evaluate(safe).evidence) > budget:
                safe, least = occupancy.compliance(mdp), 0.0
            share = (budget - least) / (figures.evidence - least)
            mixed = share * exact.propagate(mdp, law, policy)
            mixed += (1 - share) * exact.propagate(mdp, law, safe)
            policy = exact.policy_of(mdp, mixed)
            figures = self.evaluate(policy)
        if figures.score >= known.figures.score:
            known = known._replace(policy=policy, figures=figures, solver=solver)
        value, slope = min(bound, (known.bound, known.slope))
        value = max(value, known.figures.score)  # The policy may pass the budget by `ROUNDING`.
        return known._replace(bound=value, slope=slope, gap=self.gap(known.figures.score, value))


def regrets(mdp: FiniteMdp) -> Table:
    """(V* - Q*)[t, s, a] without a budget, and 0 for actions that tie but for rounding.

    A policy earns the selfish return less the discounted sum of these over its occupancy.
    """
    table, value = np.zeros((mdp.horizon, *mdp.reward.shape)), np.zeros(mdp.states)
    for time in reversed(range(mdp.horizon)):
        q = mdp.reward + mdp.discount * (mdp.transition @ value)
        value = q.max(axis=1)
        loss = value[:, None] - q
        table[time] = loss * (loss > 1e-13 * np.abs(value[:, None]))
    return table
