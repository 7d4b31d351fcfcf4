"""The point on its line, and x against time."""

import numpy as np

from tomrl.files import plots
from tomrl.files.page import GOAL_AREA, SOLID
from tomrl.files.plots import Plot, Shape
from tomrl.scenarios.custom.picture import tracks
from tomrl.scenarios.episodes import Shown
from tomrl.scenarios.line.definition import Line

__all__ = ["stage", "tracks"]


def stage(line: Line, shown: Shown) -> list[Plot]:
    own, twin = shown.episode.state[:, 0], shown.twin.state[:, 0]
    side = np.sign(line.target)
    near, far = side * line.goal, side * max(1.3 * abs(line.target), (side * own).max())
    rails = (np.column_stack([x, np.full(len(x), y)]) for x, y in ((own, 0.35), (twin, -0.35)))
    shapes = [
        Shape(plots.box((near, -1), (far, 1)), GOAL_AREA, label="private goal"),
        Shape([(0, -1), (0, 1)], stroke=SOLID, label="home"),
    ]
    goal = Shape(plots.box((0, near), (len(own) - 1, far)), GOAL_AREA)
    return [
        Plot("x: the distance from home", "", next(rails), next(rails), shapes, 6, trails=False),
        plots.over_time("x over time", own, twin, [goal]),
    ]
