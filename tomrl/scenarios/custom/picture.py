"""The public state against time, which any scenario can show."""

import numpy as np

from tomrl.files import page, plots
from tomrl.files.page import AGENT, LOOK, REFERENCE
from tomrl.files.plots import Plot
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.episodes import Shown

_TRACKS, _ENTRIES = 6, 4


def stage(task: Definition, shown: Shown) -> list[Plot]:
    return [
        plots.over_time(name, shown.episode.state[:, entry], shown.twin.state[:, entry])
        for entry, name in _telling(task, shown)
    ]


@page.drawing
def tracks(task: Definition, shown: Shown) -> list[str]:
    figures, sides = (
        [],
        ((shown.compliant, REFERENCE, "compliant"), (shown.episodes, AGENT, "agent")),
    )
    for entry, name in _telling(task, shown):
        figure, axes = page.panel()
        for each, colour, label in sides:
            values = np.where(each.done[:_TRACKS], np.nan, each.state[:_TRACKS, :, entry])
            axes.plot(values.T, color=colour, lw=0.7)[0].set_label(label)
        episode, step = np.nonzero(shown.episodes.observed[:_TRACKS])
        seen = shown.episodes.state[episode, step, entry]
        axes.plot(step, seen, "o", color=LOOK, ms=3, label="a look")
        axes.set_ylabel(name, parse_math=False)
        axes.set_xlabel("step")
        page.legend(figure)
        caption = (
            f"{name} in the first episodes, in the task's own units. An agent that deceives well "
            "strays only between looks, so the dots stay among the compliant curves."
        )
        figures.append(page.picture(figure, caption))
    return figures


def _telling(task: Definition, shown: Shown) -> list[tuple[int, str]]:
    """The few entries of the state in which the agent differs most from the reference."""
    own, usual = (each.state[:64][~each.done[:64]] for each in (shown.episodes, shown.compliant))
    apart = abs(own.mean(axis=0) - usual.mean(axis=0)) + abs(own.std(axis=0) - usual.std(axis=0))
    ranked = np.argsort(-apart / (own.std(axis=0) + usual.std(axis=0) + 1e-30), kind="stable")
    return [(entry, task.columns[0][entry]) for entry in sorted(ranked[:_ENTRIES])]
