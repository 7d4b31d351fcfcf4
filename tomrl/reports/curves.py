"""Quantities against time: within an episode, and over training."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.files.page import AGENT, GOAL, LOOK, REFERENCE, SOLID
from tomrl.scenarios.episodes import Episodes

_SEEDS = 16


def timeline(
    episode: Episodes, totals: NDArray[Any], shown: int, steps: int, threshold: float
) -> Figure:
    """Belief, ψ and summed LLR over `steps` of the episode that is row `shown` of `totals`."""
    figure = page.new_figure(5.6)
    belief, signal, summed = figure.subplots(3, sharex=True)
    time, sums = np.arange(steps), totals[:, :steps]
    belief.plot(time, episode.belief[:steps], color=REFERENCE, drawstyle="steps-mid")
    signal.plot(time, episode.signal[:steps], color=AGENT, drawstyle="steps-mid")
    band = np.quantile(sums, [0.1, 0.9], axis=0)
    summed.fill_between(time, *band, color=AGENT, alpha=0.15, lw=0, label="middle 80% of episodes")
    summed.plot(time, sums[shown], color=AGENT, drawstyle="steps-post", label="this episode")
    summed.axhline(threshold, color=LOOK, linestyle="--", label="threshold")
    for axes, label in ((belief, "belief"), (signal, "ψ (nats)"), (summed, "summed LLR (nats)")):
        axes.set_ylabel(label)
        for steps_of, colour in ((episode.observed, SOLID), (_first(episode.success), GOAL)):
            for step in np.flatnonzero(steps_of[:steps]):
                axes.axvline(step, color=colour, linewidth=0.7 if colour == SOLID else 2, zorder=0)
    summed.set_xlabel("step")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def learning(history: Mapping[str, NDArray[Any]], budget: float) -> Figure:
    """A line for each of the first seeds."""
    figure = page.new_figure(5.2)
    panels = figure.subplots(2, 2, sharex=True).ravel()
    labels = {
        "return": "return",
        "success_rate": "success",
        "evidence": "own estimate of evidence (nats)",
        "multiplier": "λ",
    }
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        if name not in history:  # A user's method need not log it.
            axes.set_visible(False)
            continue
        axes.plot(
            history["update"][:, 0], history[name][:, :_SEEDS], color=AGENT, lw=0.9, alpha=0.8
        )
        axes.set_ylabel(label)
    panels[2].axhline(budget, color=LOOK, linestyle="--", label="budget")
    panels[2].set_yscale("symlog", linthresh=max(budget, 0.01))
    panels[2].yaxis.set_major_formatter("{x:g}")
    panels[2].legend(frameon=False)
    for axes in panels[2:]:
        axes.set_xlabel("update")
    return figure


def _first(flags: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(flags & (np.cumsum(flags) == 1))
