"""The best policy of a linear task within a budget, or under random gaps two ends for its return.

Of all laws with given moments the normal one shows the least evidence, and the return depends on
the moments alone. So the best return whose moments keep the budget bounds every policy's. Under
periodic looks the policy that earns it has normal states, and so it is the optimum.

Under random gaps a look finds a mixture of normal laws, which shows more. The policy then comes
from a second program, against a supervisor who also knows when all earlier looks were.
"""

from typing import NamedTuple

import numpy as np

from tomrl.errors import InputError, NumericalError
from tomrl.exact.linear import dual, sampling
from tomrl.exact.linear.model import Array, Model, Policy
from tomrl.exact.solution import FINE_GAP, ROUNDING

_CLIPPED = 1e-3  # The share of episodes in which an action may pass the limit.


class Solution(NamedTuple):
    budget: float
    policy: Policy
    share: float  # Of episodes that follow it. The others comply.
    score: float
    state_evidence: float  # In nats per look. Under random gaps both are upper limits.
    action_evidence: float
    bound: float
    slope: float
    gap: float
    sample: sampling.Sample


def solve(model: Model, budget: float, tolerance: float) -> Solution:
    """Raises `NumericalError` if a program is left with a duality gap above the `tolerance`."""
    allowed, compliant = max(budget, ROUNDING), model.compliant_return

    def gap(score: float, bound: float) -> float:
        return max(bound - score, 0.0) / max(abs(bound), bound - compliant)

    def bracket(by_age: bool, aim: float) -> dual.Bracket:
        found = dual.solve(model, allowed, by_age, lambda b: gap(b.score, b.bound) <= aim)
        if not (left := gap(found.score, found.bound)) <= tolerance:
            raise NumericalError(
                f"Newton's method stops between the returns {found.score:.6g} and "
                f"{found.bound:.6g}. That duality gap is {left:.2%}, above "
                f"--tolerance={tolerance:g}. Accept it with a higher --tolerance."
            )
        return found

    upper = lower = bracket(False, min(FINE_GAP, tolerance))
    states, share = lower.state_evidence, 1.0
    if not model.periodic:
        lower = bracket(True, tolerance / 10)
        states = lower.state_evidence + sampling.history_evidence(model, lower.policy)
        # Evidence is convex, so a coin scales it down at least in proportion.
        share = allowed / max(states + lower.action_evidence, allowed)
    share *= lower.score > compliant  # Otherwise no policy has been found.
    sample = sampling.simulate(model, lower.policy, share)
    if sample.clipped > _CLIPPED:
        raise InputError(
            f"the best policy would pass the task's limit on actions in {sample.clipped:.1%} of "
            "episodes, and the solver cannot clip them. Raise the task's limit or R"
        )
    score = compliant + share * (lower.score - compliant)
    evidence = share * max(states, 0.0), share * max(lower.action_evidence, 0.0)
    ends = upper.bound, upper.slope, gap(score, upper.bound)
    return Solution(budget, lower.policy, share, score, *evidence, *ends, sample)


def policy_arrays(model: Model, solution: Solution) -> dict[str, Array]:
    """The policy in the task's own units: a ~ N(offset + gain x, covariance) in each cell."""
    task, (gain, covariance) = model.task, solution.policy
    return {
        "step": model.time,
        "age": model.age + 1,
        "offset": task.std * gain[..., 0],
        "gain": task.std[:, None] * gain[..., 1:] @ model.white - model.feedback,
        "covariance": np.outer(task.std, task.std) * covariance,
        "deceptive_share": np.array(solution.share),
    }
