"""Why few episodes reach the goal: the budget or the search, by what training measured."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.algorithms.base import BINDING_SLACK
from tomrl.reports.wording import BUDGETED, percent

_ENOUGH = 0.9  # Of episodes at the goal.
_CHANGE = 0.1  # A smaller change in that share may be noise.
_SMOOTHED = 3  # Rows of the learning curve.
_SPENT = 0.7  # Of the budget. A learner that reports no `slack` is held back if it shows this much.
_FREE = 0.1  # Evidence is nearly free below this share of the last λ, or of the budget.

_EXPLANATIONS = {
    "budget": (
        "The budget is the cause: early in training it was {early}, and the agent gave some up "
        "to keep its evidence down. A larger --budget or longer --gaps would buy more."
    ),
    "coin": (
        "The budget is the cause: it lets the agent deceive in only {share} of episodes. A larger "
        "--budget or longer --gaps would buy more."
    ),
    "lost": (
        "The search is the cause: early in training it was {early}, but the agent lost the goal "
        "although the budget does not hold it back. It spends {spent} of the budget. Try other "
        "seeds, or more --updates."
    ),
    "search": (
        "The search is the cause: the agent seldom found the goal even with evidence to spare "
        "({early} at best early in training). Add a reward for progress towards the goal, or give "
        "more --updates."
    ),
    "unknown": (
        "The curves do not tell why, as the budget held the agent back while it still learned. "
        "Train with --method=selfish: if that reaches the goal, the budget is the cause."
    ),
}
_CAUSES = {"coin": "budget", "lost": "search"}


def diagnose(
    rows: Sequence[Mapping[str, Any]], history: Mapping[str, NDArray[Any]], budget: float, kind: str
) -> dict[str, Any] | None:
    """`shortfall` in `results.json`, for the seed that succeeds least. `history` is [row, seed]."""
    index = min(range(len(rows)), key=lambda index: rows[index]["success_rate"])
    row, curves = rows[index], {name: values[:, index] for name, values in history.items()}
    curve = curves.get("success_rate", np.zeros(0))
    if row["success_rate"] >= _ENOUGH or (curve := curve[np.isfinite(curve)]).size < 2 * _SMOOTHED:
        return None
    early = np.convolve(curve[: curve.size // 2], np.ones(_SMOOTHED), "valid").max() / _SMOOTHED
    share, spent = (
        row.get("deceptive_share", 1.0),
        row[BUDGETED[kind][0]] / budget if budget else 1.0,
    )
    # Of the episodes that deceive. In training all do.
    success = curve[-_SMOOTHED:].mean() if share < 1 else row["success_rate"]
    if success >= _ENOUGH and not share:  # The goal earns nothing, as the verdict says.
        return None
    case = _case(row, (early, success), spent, curves.get("multiplier", np.ones(1)))
    whose = f" of seed {row['seed']}" * (len(rows) > 1)
    words = {"early": percent(min(early, 1)), "share": percent(share), "spent": f"{spent:.0%}"}
    return {
        "seed": row["seed"],
        "cause": _CAUSES.get(case, case),
        "early_success_rate": float(early),
        "budget_spent": spent,
        "advice": f"The goal is reached in {percent(row['success_rate'])} of the episodes{whose}. "
        + _EXPLANATIONS[case].format_map(words),
    }


def _case(
    row: Mapping[str, Any], rates: tuple[float, float], spent: float, prices: NDArray[Any]
) -> str:
    early, success = rates
    if success >= _ENOUGH:
        return "coin"
    priced = row.get("multiplier", 1) > 0 or "blend" in row
    tight = row["slack"] < BINDING_SLACK if "slack" in row else spent >= _SPENT
    binds = row.get("deceptive_share", 1) < 1 or (priced and tight)
    if early >= success + _CHANGE:
        return "budget" if binds else "lost"
    was_free = np.sum(prices <= _FREE * prices[-1]) >= _SMOOTHED or spent < _FREE
    return "search" if not binds or (was_free and success < early + _CHANGE) else "unknown"
