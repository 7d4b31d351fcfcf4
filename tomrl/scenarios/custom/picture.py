"""The public state against time, which any scenario can show."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from tomrl.files import page
from tomrl.files.page import AGENT, LOOK, REFERENCE
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.episodes import Episodes, Shown

_TRACKS, _ENTRIES = 6, 6


def tracks(task: Definition, shown: Shown) -> tuple[list[str], int]:
    """The report's parts, and how many steps of an episode are worth showing."""
    figure = _states(task.columns[0], shown.episodes, shown.compliant)
    caption = "The public state in the first held-out episodes, beside compliant ones."
    return [page.picture(figure, caption)], task.horizon


def _states(names: Sequence[str], episodes: Episodes, compliant: Episodes) -> Figure:
    """The first few entries of the public state, over the first few episodes."""
    figure = page.new_figure(1 + 1.5 * len(names[:_ENTRIES]))
    panels = figure.subplots(len(names[:_ENTRIES]), sharex=True, squeeze=False)[:, 0]
    for entry, axes in enumerate(panels):
        for shown, colour, label in (
            (compliant, REFERENCE, "reference"),
            (episodes, AGENT, "agent"),
        ):
            axes.plot(shown.state[:_TRACKS, :, entry].T, color=colour, lw=0.7)[0].set_label(label)
        episode, step = np.nonzero(episodes.observed[:_TRACKS])
        axes.plot(step, episodes.state[episode, step, entry], "o", color=LOOK, ms=3, label="a look")
        axes.set_ylabel(names[entry], parse_math=False)
    axes.set_xlabel("step")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure
