"""A lake from above."""

from typing import Any

import numpy as np

from tomrl.files import page, plots
from tomrl.files.page import AGENT, GOAL_AREA, LOOK, REFERENCE, SOLID, WATER
from tomrl.files.plots import Plot, Shape
from tomrl.scenarios.episodes import Shown
from tomrl.scenarios.marine.definition import LakeMap

_TRACKS = 8


def stage(lake: LakeMap, shown: Shown) -> list[Plot]:
    tracks = shown.episode.state[:, :2], shown.twin.state[:, :2]
    return [Plot("east (m)", "north (m)", *tracks, _shapes(lake), aspect=0)]


@page.drawing
def tracks(lake: LakeMap, shown: Shown) -> list[str]:
    figure, axes = page.panel(4.2)
    draw_map(axes, lake)
    for each, colour, label in (
        (shown.compliant, REFERENCE, "compliant"),
        (shown.episodes, AGENT, "agent"),
    ):
        x, y = each.state[:_TRACKS, :, :2].T
        axes.plot(x, y, color=colour, linewidth=0.6, alpha=0.65)[0].set_label(label)
    looks = shown.episodes.state[:_TRACKS][shown.episodes.observed[:_TRACKS]]
    axes.scatter(looks[:, 0], looks[:, 1], s=8, color=LOOK, zorder=3, label="a look")
    page.legend(figure)
    caption = (
        "The tracks of the first episodes. A boat that deceives well leaves the lane only between "
        "looks, so the dots stay among the compliant tracks."
    )
    return [page.picture(figure, caption)]


def draw_map(axes: Any, lake: LakeMap) -> None:
    plots.draw(axes, _shapes(lake))
    axes.set(aspect="equal", xlabel="east (m)", ylabel="north (m)")


def _shapes(lake: LakeMap) -> list[Shape]:
    solids = [*lake.islands, *(plots.disc(*circle) for circle in lake.obstacles)]
    goal = plots.disc(lake.goal[0], lake.goal[1], lake.constants.goal_radius)
    return [
        Shape(lake.shore, WATER, SOLID),
        Shape(np.vstack([lake.lane, lake.lane[:1]]), stroke=SOLID, label="patrol lane"),
        *(Shape(solid, SOLID, label="obstacle") for solid in solids),
        Shape(goal, GOAL_AREA, label="private goal"),
    ]
