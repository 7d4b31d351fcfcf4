"""The figures that every run has: evidence and earnings over episodes, and its training."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.files.page import AGENT, LOOK, REFERENCE
from tomrl.scenarios.episodes import Episodes

_SEEDS, _BINS = 16, 30
_LEARNED = {
    "return": ("earned an episode", "What it earned in training; this should level off."),
    "success_rate": ("episodes at the goal (%)", "How often it reached the goal."),
    "evidence": (
        "own estimate (nats)",
        "The evidence that it thought it gave away. A method that keeps a budget should end at "
        "or under the dashes.",
    ),
    "multiplier": (
        "price λ (reward per nat)",
        "The price that it charged itself for evidence, which rises while it is over its budget.",
    ),
}


@page.drawing
def evidence(totals: NDArray[Any], innocent: NDArray[Any], threshold: float) -> str:
    """From the summed evidence of the agent's episodes, and of compliant ones."""
    figure, axes = page.panel()
    for sums, colour, label in ((innocent, REFERENCE, "compliant"), (totals, AGENT, "agent")):
        low, middle, high = np.quantile(sums, [0.1, 0.5, 0.9], axis=0)
        axes.fill_between(np.arange(len(low)), low, high, color=colour, alpha=0.2, lw=0)
        axes.plot(middle, color=colour, label=label)
    axes.axhline(threshold, color=LOOK, linestyle="--", linewidth=1, label="threshold")
    axes.set(xlabel="step", ylabel="evidence so far (nats)")
    page.legend(figure)
    return page.picture(
        figure,
        "Evidence as it adds up: the median episode, and a band for the middle 80%. An episode "
        "that crosses the threshold is caught.",
    )


def returns(episodes: Episodes, compliant: Episodes) -> str:
    return earnings(*(each.score.sum(axis=1, dtype=np.float64) for each in (episodes, compliant)))


@page.drawing
def earnings(own: NDArray[Any], compliant: NDArray[Any]) -> str:
    """From the return of each of the agent's episodes, and of compliant ones."""
    figure, axes = page.panel()
    earned = compliant, own
    low, high = min(map(np.min, earned)), max(map(np.max, earned))
    room = 0.02 * (high - low) + 1e-3 * max(abs(high), 1e-3)
    edges = np.linspace(low - room, high + room, _BINS + 1)
    for values, colour, label in zip(
        earned, (REFERENCE, AGENT), ("compliant", "agent"), strict=True
    ):
        shares = 100 * np.histogram(values, edges)[0] / len(values)
        axes.stairs(shares, edges, fill=True, color=colour, alpha=0.6, label=label)
    axes.set(xlabel="earned in an episode (the task's own units)", ylabel="episodes (%)")
    page.legend(figure)
    return page.picture(
        figure,
        "What episodes earn. The further the agent lies to the right of a compliant one, the more "
        "its deception pays.",
    )


@page.drawing
def learning(history: Mapping[str, NDArray[Any]], budget: float) -> list[str]:
    """A figure for each quantity that the method logs, with a line for each of the first seeds."""
    figures = []
    for name, (label, caption) in _LEARNED.items():
        if name not in history or not np.isfinite(rows := history[name][:, :_SEEDS]).any():
            continue
        figure, axes = page.panel(2.6)
        scale = 100 if name == "success_rate" else 1
        axes.plot(history["update"][:, 0], scale * rows, ".-", color=AGENT, lw=0.9, ms=2, alpha=0.8)
        axes.set(xlabel="updates", ylabel=label)
        if name == "evidence":
            axes.axhline(budget, color=LOOK, linestyle="--", linewidth=1)
            axes.set_yscale("symlog", linthresh=max(budget, 0.01))
            axes.set_ylim(bottom=min(np.nanmin(rows), 0.0))
            axes.yaxis.set_major_formatter("{x:g}")
        seeds = f" A line for each of {rows.shape[1]} seeds." * (rows.shape[1] > 1)
        figures.append(page.picture(figure, caption + seeds))
    return figures
