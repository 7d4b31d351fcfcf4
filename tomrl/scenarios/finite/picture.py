"""Where an agent is in a finite MDP, step by step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.scenarios.episodes import Shown
from tomrl.scenarios.finite.definition import FiniteMdp


def tracks(mdp: FiniteMdp, shown: Shown) -> tuple[list[str], int]:
    """The report's parts, and how many steps of an episode are worth showing."""
    tables = {
        "reference": _visits(shown.compliant.state, 1.0, mdp.states),
        "agent": _visits(shown.episodes.state, 1.0, mdp.states),
        "agent, when watched": _visits(shown.episodes.state, shown.episodes.hazard, mdp.states),
    }
    caption = "Where the first seed's held-out episodes are at each step."
    return [page.picture(occupancies(tables), caption)], mdp.horizon


def _visits(states: NDArray[Any], weight: NDArray[Any] | float, count: int) -> NDArray[np.float64]:
    """Summed `weight` by step and state, from `states[episode, step, 1]`."""
    table = np.zeros((states.shape[1], count))
    np.add.at(table, (np.arange(states.shape[1]), states[..., 0]), weight)
    return table


def occupancies(tables: Mapping[str, NDArray[Any]]) -> Figure:
    """A panel for each `[step, state]` table, scaled so that every step sums to one."""
    figure = page.new_figure(3.8)
    panels = figure.subplots(1, len(tables), sharey=True, squeeze=False)[0]
    for axes, (title, table) in zip(panels, tables.items(), strict=True):
        shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300)
        image = axes.imshow(shares.T, "Blues", PowerNorm(0.5, 0, 1), aspect="auto", origin="lower")
        axes.set(title=title, xlabel="step")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    panels[0].set_ylabel("state")
    figure.colorbar(image, label="probability")
    return figure
