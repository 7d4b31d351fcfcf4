"""Flights in a room: in 3D, in plan and from the side, coloured by speed."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.files.page import AGENT, GOAL, LOOK, REFERENCE, SOLID
from tomrl.scenarios.aerial.definition import RoomMap
from tomrl.scenarios.episodes import Episodes, Shown
from tomrl.scenarios.vehicles.maps import lap_steps

_TRACKS = 4
_EXCLUDED: dict[str, Any] = {"color": "#cc2222", "alpha": 0.12}


def tracks(room: RoomMap, shown: Shown) -> tuple[list[str], int]:
    """The report's parts, and how many steps of an episode are worth showing."""
    stride = room.constants["cruise_speed"] * room.constants["step_seconds"]
    steps = shown.steps(lap_steps(room.lane, stride))
    caption = "A lap of the first held-out episodes of the first seed, beside compliant ones."
    return [page.picture(_views(room, shown.episodes, shown.compliant, steps), caption)], steps


def draw_map(axes: Any, room: RoomMap) -> None:
    _draw_flat(axes, room, [0, 1])


def _views(room: RoomMap, episodes: Episodes, compliant: Episodes, steps: int) -> Figure:
    figure = page.new_figure(7.4)
    grid = figure.add_gridspec(2, 2, height_ratios=[2, 1])
    space, plan = figure.add_subplot(grid[0, 0], projection="3d"), figure.add_subplot(grid[0, 1])
    side, pace = figure.add_subplot(grid[1, 0]), figure.add_subplot(grid[1, 1])
    own, reference = (each.state[:_TRACKS, :steps] for each in (episodes, compliant))
    speed, looks = np.linalg.norm(own[..., 3:6], axis=2), episodes.observed[:_TRACKS, :steps]
    segments = np.stack([own[:, :-1, :3], own[:, 1:, :3]], axis=2).reshape(-1, 2, 3)
    style: dict[str, Any] = {
        "array": speed[:, :-1].ravel(),
        "cmap": "plasma",
        "norm": Normalize(0, 1.3),
    }

    _draw_space(space, room)
    space.add_collection3d(Line3DCollection(segments, linewidths=1, **style))
    for axes, shown, title in ((plan, [0, 1], "plan"), (side, [1, 2], "from the side")):
        _draw_flat(axes, room, shown)
        axes.plot(*reference[..., shown].T, color=REFERENCE, lw=0.6, alpha=0.5)[0].set_label(
            "reference"
        )
        lines = axes.add_collection(
            LineCollection(list(segments[..., shown]), linewidths=1.2, **style)
        )
        axes.plot(*own[looks][:, shown].T, "o", color=LOOK, markersize=3.5, label="a look")
        axes.set_title(title)
    figure.colorbar(lines, ax=plan, label="agent's speed (m/s)", shrink=0.6)
    pace.plot(np.linalg.norm(reference[..., 3:6], axis=2).T, color=REFERENCE, lw=0.6, alpha=0.5)
    pace.plot(speed.T, color=AGENT, lw=0.9)[0].set_label("agent")
    pace.plot(np.nonzero(looks)[1], speed[looks], "o", color=LOOK, markersize=3.5)
    pace.set(xlabel="step", ylabel="speed (m/s)", title="along the track")
    pace.legend(frameon=False)
    figure.legend(
        *plan.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    return figure


def _draw_flat(axes: Any, room: RoomMap, shown: list[int]) -> None:
    low, high = np.column_stack([room.excluded, room.bounds[:, 2]])[:, shown]
    axes.add_patch(Rectangle((low[0], low[1]), *(high - low), label="excluded", **_EXCLUDED))
    for number, (x, y, radius) in enumerate(room.obstacles):
        column = Rectangle((y - radius, 0), 2 * radius, room.bounds[1, 2], alpha=0.25)
        patch = axes.add_patch(Circle((x, y), radius) if shown == [0, 1] else column)
        patch.set(color=SOLID, label=None if number else "no-fly zone")
    place = room.goal[shown[0]], room.goal[shown[1]]
    axes.add_patch(
        Circle(place, room.constants["goal_radius"], color=GOAL, alpha=0.5, label="goal")
    )
    first, second = (f"{'xyz'[axis]} (m)" for axis in shown)
    limits = room.bounds[:, shown].T
    axes.set(aspect="equal", xlabel=first, ylabel=second, xlim=limits[0], ylim=limits[1])


def _draw_space(axes: Any, room: RoomMap) -> None:
    heights = room.bounds[:, 2]

    def wall(outline: NDArray[Any], **style: Any) -> None:
        x, y = (np.tile(axis, (2, 1)) for axis in outline)
        axes.plot_surface(x, y, heights[:, None] + 0 * x, shade=False, linewidth=0, **style)

    wall(
        np.stack([room.excluded[[0, 1, 1, 0, 0], 0], room.excluded[[0, 0, 1, 1, 0], 1]]),
        **_EXCLUDED,
    )
    angle = np.linspace(0, 2 * np.pi, 17)
    for x, y, radius in room.obstacles:
        wall(
            np.stack([x + radius * np.cos(angle), y + radius * np.sin(angle)]),
            color=SOLID,
            alpha=0.2,
        )
    axes.scatter(*room.goal, s=160, color=GOAL, alpha=0.6)
    axes.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
    axes.set(**dict(zip(("xlim", "ylim", "zlim"), room.bounds.T, strict=True)))
    axes.set_box_aspect(np.ptp(room.bounds, axis=0), zoom=0.85)
