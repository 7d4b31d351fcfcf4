"""The way to the goal against time, and the entries of the state that tell most."""

from tomrl.files import plots
from tomrl.files.page import GOAL_AREA
from tomrl.files.plots import Plot, Shape
from tomrl.scenarios.custom import picture
from tomrl.scenarios.custom.picture import tracks
from tomrl.scenarios.episodes import Shown
from tomrl.scenarios.linear.definition import LinearTask

__all__ = ["stage", "tracks"]


def stage(task: LinearTask, shown: Shown) -> list[Plot]:
    entries, towards = picture.stage(task, shown), task.Q @ task.goal
    if not towards.any():
        return entries
    own, twin = (x.state @ towards / (task.goal @ towards) for x in (shown.episode, shown.twin))
    corners = (0, 0.5), (len(own) - 1, max(1.2, own.max()))
    goal = Shape(plots.box(*corners), GOAL_AREA, label="private goal")
    return [plots.over_time("share of the way to the goal", own, twin, [goal]), *entries[:3]]
