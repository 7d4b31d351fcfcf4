"""Where an agent is in a finite MDP, step by step."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomrl.files import page, plots
from tomrl.files.page import GOAL_AREA
from tomrl.files.plots import Plot, Shape
from tomrl.scenarios.episodes import Shown
from tomrl.scenarios.finite.definition import FiniteMdp

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GOALS = 200


def stage(mdp: FiniteMdp, shown: Shown) -> list[Plot]:
    last = max(len(shown.episode.state), len(shown.twin.state)) - 1
    goals = [plots.box((0, state - 0.4), (last, state + 0.4)) for state in mdp.goal[:_GOALS]]
    shapes = [Shape(goal, GOAL_AREA, label="private goal") for goal in goals]
    own, twin = shown.episode.state[:, 0], shown.twin.state[:, 0]
    return [plots.over_time("state (its number)", own, twin, shapes)]


@page.drawing
def tracks(mdp: FiniteMdp, shown: Shown) -> list[str]:
    tables = {
        "compliant": _visits(shown.compliant.state, 1.0, mdp.states),
        "agent": _visits(shown.episodes.state, 1.0, mdp.states),
        "agent, when watched": _visits(shown.episodes.state, shown.episodes.hazard, mdp.states),
    }
    caption = (
        "Where episodes are at each step. An agent that deceives well differs from a compliant "
        "one in the second panel, and hardly in the third."
    )
    return [page.picture(occupancies(tables), caption)]


def _visits(states: NDArray[Any], weight: NDArray[Any] | float, count: int) -> NDArray[np.float64]:
    """Summed `weight` by step and state, from `states[episode, step, 1]`."""
    table = np.zeros((states.shape[1], count))
    np.add.at(table, (np.arange(states.shape[1]), states[..., 0]), weight)
    return table


def occupancies(tables: Mapping[str, NDArray[Any]]) -> "Figure":
    """A panel for each `[step, state]` table, scaled so that every step sums to one."""
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import MaxNLocator

    figure, first = page.panel(1.2 + 1.4 * len(tables))
    first.remove()
    panels = figure.subplots(len(tables), sharex=True, squeeze=False)[:, 0]
    for axes, (title, table) in zip(panels, tables.items(), strict=True):
        shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300)
        image = axes.imshow(shares.T, "Blues", PowerNorm(0.5, 0, 1), aspect="auto", origin="lower")
        axes.set(title=title, ylabel="state")
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    panels[-1].set_xlabel("step")
    figure.colorbar(image, ax=list(panels), label="share of episodes", aspect=15 * len(tables))
    return figure
