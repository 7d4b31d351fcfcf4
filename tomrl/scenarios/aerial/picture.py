"""Flights in a room, from above and from the side."""

from typing import Any

import numpy as np

from tomrl.files import page, plots
from tomrl.files.page import AGENT, GOAL_AREA, LOOK, REFERENCE, SOLID
from tomrl.files.plots import Plot, Shape
from tomrl.scenarios.aerial.definition import RoomMap
from tomrl.scenarios.episodes import Shown
from tomrl.scenarios.vehicles.maps import lap_steps

_TRACKS = 4
_PLAN, _SIDE = [0, 1], [1, 2]
_FLOOR, _EXCLUDED, _COLUMN = "#fafafa", "#f6d9d9", "#8a96a055"
_CAPTIONS = (
    "A lap of the first episodes, from above. A craft that deceives well enters the forbidden zone "
    "only between looks, so the dots stay among the compliant tracks.",
    "The same flights from the side. See how far the agent leaves the patrol's height.",
)


def stage(room: RoomMap, shown: Shown) -> list[Plot]:
    own, twin = shown.episode.state, shown.twin.state
    return [
        Plot(*_labels(view), own[:, view], twin[:, view], _shapes(room, view), aspect=0)
        for view in (_PLAN, _SIDE)
    ]


@page.drawing
def tracks(room: RoomMap, shown: Shown) -> list[str]:
    stride = room.constants["cruise_speed"] * room.constants["step_seconds"]
    first = slice(_TRACKS), slice(shown.steps(lap_steps(room.lane, stride)))
    own, compliant = (each.state[first] for each in (shown.episodes, shown.compliant))
    looks, figures = shown.episodes.observed[first], []
    for view, height, caption in zip((_PLAN, _SIDE), (5.0, 3.2), _CAPTIONS, strict=True):
        figure, axes = page.panel(height)
        draw_map(axes, room, view)
        _draw(axes, own[..., view], compliant[..., view], looks)
        page.legend(figure)
        figures.append(page.picture(figure, caption))
    figure, axes = page.panel()
    speeds = (np.linalg.norm(each[..., 3:6], axis=2) for each in (own, compliant))
    fast, usual = (np.stack([np.indices(each.shape)[1], each], axis=2) for each in speeds)
    _draw(axes, fast, usual, looks)
    axes.set(xlabel="step", ylabel="speed (m/s)")
    page.legend(figure)
    caption = "Their speed. A dash to the goal should be over by the time that a look falls."
    return [*figures, page.picture(figure, caption)]


def draw_map(axes: Any, room: RoomMap, view: list[int] = _PLAN) -> None:
    plots.draw(axes, _shapes(room, view))
    across, up = _labels(view)
    axes.set(aspect="equal", xlabel=across, ylabel=up)


def _draw(axes: Any, own: Any, compliant: Any, looks: Any) -> None:
    axes.plot(*compliant.T, color=REFERENCE, lw=0.6, alpha=0.6)[0].set_label("compliant")
    axes.plot(*own.T, color=AGENT, lw=0.9)[0].set_label("agent")
    axes.plot(*own[looks].T, "o", color=LOOK, markersize=3, label="a look")


def _labels(view: list[int]) -> tuple[str, str]:
    return ("x (m)", "y (m)") if view == _PLAN else ("y (m)", "height (m)")


def _shapes(room: RoomMap, view: list[int]) -> list[Shape]:
    excluded, top = np.column_stack([room.excluded, room.bounds[:, 2]]), room.bounds[1, 2]
    columns = [
        plots.disc(x, y, radius) if view == _PLAN else plots.box((y - radius, 0), (y + radius, top))
        for x, y, radius in room.obstacles
    ]
    goal = plots.disc(room.goal[view[0]], room.goal[view[1]], room.constants["goal_radius"])
    return [
        Shape(plots.box(*room.bounds[:, view]), _FLOOR, SOLID),
        Shape(plots.box(*excluded[:, view]), _EXCLUDED, label="forbidden zone"),
        *(Shape(column, _COLUMN, label="obstacle") for column in columns),
        Shape(goal, GOAL_AREA, label="private goal"),
    ]
