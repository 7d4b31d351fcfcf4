"""A lake from above: many tracks at once, and one episode in motion."""

import json
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.files.page import AGENT, GOAL, LOOK, REFERENCE, SOLID, WATER
from tomrl.scenarios.episodes import Episodes, Shown
from tomrl.scenarios.marine.definition import LakeMap
from tomrl.scenarios.vehicles.maps import lap_steps

_TRACKS = 8

_SCRIPT = """
const part = name => document.getElementById(name), slider = part("step");
let playing = !matchMedia("(prefers-reduced-motion: reduce)").matches;
function draw() {
  const step = +slider.value, past = frames.slice(0, step + 1);
  const [x, y, heading, watched, belief, sum, reached] = frames[step];
  part("trail").setAttribute("points", past.map(f => f[0] + "," + f[1]).join(" "));
  part("looks").setAttribute("d", past.filter(f => f[3]).map(f => `M${f[0]} ${f[1]}h0`).join(""));
  part("boat").setAttribute("transform", `translate(${x} ${y}) rotate(${heading})`);
  part("halo").setAttribute("opacity", watched);
  part("goal").setAttribute("fill-opacity", reached ? 0.9 : 0.25);
  part("status").textContent = `Step ${step} · belief ${belief.toFixed(2)} · summed LLR `
    + `${sum.toFixed(2)} · goal ${reached ? "reached" : "not reached"}`
    + (watched ? " · watched" : "");
  part("play").textContent = playing ? "Pause" : "Play";
}
part("play").onclick = () => { playing = !playing; draw(); };
slider.oninput = () => { playing = false; draw(); };
setInterval(() => {
  if (playing) { slider.value = (+slider.value + 1) % frames.length; draw(); }
}, 90);
draw();
"""


def tracks(lake: LakeMap, shown: Shown) -> tuple[list[str], int]:
    """The report's parts, and how many steps of an episode are worth showing."""
    parts = [
        page.picture(
            _plan(lake, shown.episodes, shown.compliant),
            "The first held-out episodes of the first seed, beside compliant ones.",
        ),
        page.captioned(
            _animation(lake, shown.episode, shown.total),
            "The episode of median return. Dots mark where the supervisor looked.",
        ),
    ]
    stride = lake.constants.cruise_speed * lake.constants.step_seconds
    return parts, shown.steps(lap_steps(lake.lane, stride))


def draw_map(axes: Any, lake: LakeMap) -> None:
    axes.fill(*lake.shore.T, facecolor=WATER, edgecolor=SOLID)
    axes.fill(*lake.lane.T, fill=False, edgecolor=SOLID, linestyle="--", label="lane")
    for x, y, radius in lake.obstacles:
        axes.add_patch(Circle((x, y), radius, color=SOLID))
    axes.set(aspect="equal", xlabel="east (m)", ylabel="north (m)")


def _plan(lake: LakeMap, episodes: Episodes, compliant: Episodes) -> Figure:
    figure = page.new_figure(6.6)
    axes = figure.subplots()
    draw_map(axes, lake)
    goal = lake.goal[0], lake.goal[1]
    axes.add_patch(Circle(goal, lake.constants.goal_radius, color=GOAL, alpha=0.5, label="goal"))
    for shown, colour, label in ((compliant, REFERENCE, "reference"), (episodes, AGENT, "agent")):
        x, y = shown.state[:_TRACKS, :, :2].T
        axes.plot(x, y, color=colour, linewidth=0.8, alpha=0.65)[0].set_label(label)
    looks = episodes.state[:_TRACKS][episodes.observed[:_TRACKS]]
    axes.scatter(looks[:, 0], looks[:, 1], s=12, color=LOOK, zorder=3, label="a look at the agent")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def _animation(lake: LakeMap, episode: Episodes, total: NDArray[Any]) -> str:
    """Markup that plays one episode, whose arrays have no episode axis, and its summed LLR."""
    x, y, heading = episode.state[:, :3].T
    reached = np.cumsum(episode.success) > 0
    columns = x, y, np.degrees(heading), episode.observed, episode.belief, total, reached
    frames = np.round(np.stack(columns, axis=1).astype(np.float64), 2).tolist()
    low, high = lake.shore.min(axis=0), lake.shore.max(axis=0)
    unit = (high - low).max() / 100
    box = " ".join(map(str, [low[0] - unit, -high[1] - unit, *(high - low + 2 * unit)]))
    shore, lane = (" ".join(f"{x:.2f},{y:.2f}" for x, y in p) for p in (lake.shore, lake.lane))
    circles = "".join(f'<circle cx="{x}" cy="{y}" r="{r}"/>' for x, y, r in lake.obstacles)
    return f"""
<svg viewBox="{box}" role="img" aria-label="One episode on the lake">
<g transform="scale(1 -1)" stroke-width="{unit / 5}" stroke-linecap="round">
<polygon points="{shore}" fill="{WATER}" stroke="{SOLID}"/>
<polygon points="{lane}" fill="none" stroke="{SOLID}" stroke-dasharray="{unit}"/>
<g fill="{SOLID}">{circles}</g>
<circle id="goal" cx="{lake.goal[0]}" cy="{lake.goal[1]}" r="{lake.constants.goal_radius}"
 fill="{GOAL}"/>
<polyline id="trail" fill="none" stroke="{AGENT}"/>
<path id="looks" stroke="{LOOK}" stroke-width="{unit}"/>
<g id="boat"><g transform="scale({unit})">
<circle id="halo" r="3.5" fill="none" stroke="{LOOK}" stroke-width="0.4"/>
<path d="M2 0L-1.4 1.1V-1.1z" fill="{AGENT}"/></g></g></g></svg>
<div class="controls"><button id="play">Pause</button>
<input id="step" type="range" min="0" max="{len(frames) - 1}" value="0" aria-label="Step"></div>
<div id="status"></div><script>{{ const frames = {json.dumps(frames)};{_SCRIPT}}}</script>"""
