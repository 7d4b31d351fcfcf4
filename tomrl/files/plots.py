"""Plots that a page can play: SVG that stretches, under labels that stay legible on a phone."""

from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomrl.files.page import AGENT, LOOK, REFERENCE

_SIZE = 1000  # Of both axes, in the SVG's own units.


class Shape(NamedTuple):
    """A part of the backdrop: an area if it has a `fill`, and otherwise a dashed line."""

    points: ArrayLike
    fill: str = "none"
    stroke: str = "none"
    label: str = ""


class Plot(NamedTuple):
    """Where the agent and its twin are at each step, as rows of x and y."""

    x_label: str
    y_label: str
    agent: NDArray[Any]
    twin: NDArray[Any] | None = None
    shapes: Sequence[Shape] = ()
    aspect: float | None = None  # Width over height. With 0 both axes have one scale.
    trails: bool = True


def disc(x: float, y: float, radius: float) -> NDArray[np.float64]:
    angle = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    return np.column_stack([x + radius * np.cos(angle), y + radius * np.sin(angle)])


def box(low: Any, high: Any) -> list[tuple[float, float]]:
    return [(low[0], low[1]), (high[0], low[1]), (high[0], high[1]), (low[0], high[1])]


def over_time(
    label: str, agent: NDArray[Any], twin: NDArray[Any] | None, shapes: Sequence[Shape] = ()
) -> Plot:
    def rows(values: NDArray[Any]) -> NDArray[Any]:
        return np.column_stack([np.arange(len(values)), values])

    return Plot("step", label, rows(agent), None if twin is None else rows(twin), shapes)


def draw(axes: Any, shapes: Sequence[Shape]) -> None:
    """The same backdrop in a still figure."""
    for points, fill, stroke, label in shapes:
        x, y = np.transpose(points)
        if fill == "none":
            axes.plot(x, y, color=stroke, linestyle="--", linewidth=0.8, label=label)
        else:
            axes.fill(x, y, facecolor=fill, edgecolor=stroke, label=label)


def render(plot: Plot, looks: NDArray[np.intp]) -> str:
    """The whole episode, with a dot at each of the agent's `looks`. A script can wind it back."""
    tracks = {"twin": plot.twin, "agent": plot.agent}
    drawn = [*(t for t in tracks.values() if t is not None), *(s.points for s in plot.shapes)]
    every = np.vstack(drawn).astype(np.float64)
    every = every[np.isfinite(every).all(axis=1)]
    span = np.where(np.ptp(every, axis=0) > 0, np.ptp(every, axis=0), 1)
    margin = span * (0.02, 0.08) if plot.aspect is None else span * 0.03
    low, size = every.min(axis=0) - margin, span + 2 * margin

    def placed(points: ArrayLike) -> list[str]:
        scaled = np.nan_to_num((np.asarray(points, np.float64) - low) / size * _SIZE)
        return [f"{x:.1f},{_SIZE - y:.1f}" for x, y in scaled]

    parts = [
        f'<{"polyline class=dashed" if shape.fill == "none" else "polygon"} fill="{shape.fill}" '
        f'stroke="{shape.stroke}" points="{" ".join(placed(shape.points))}"/>'
        for shape in plot.shapes
    ]
    for (name, track), colour in zip(tracks.items(), (REFERENCE, AGENT), strict=True):
        if track is not None:
            points = placed(track)
            dots = "".join(f"M{points[step]}h.01" for step in looks if name == "agent")
            parts.append(
                f'<g class="track {name}{"" if plot.trails else " bare"}" stroke="{colour}">'
                f'<polyline points="{" ".join(points)}"/>'
                f'<path class="looks" stroke="{LOOK}" d="{dots}"/>'
                f'<path class="halo" stroke="{LOOK}"/>'
                f'<path class="head" d="M{points[-1]}h.01"/></g>'
            )
    ratio = plot.aspect or float(np.clip(size[0] / size[1], 0.1, 10))
    shape = "" if plot.aspect is None else f"aspect-ratio:{ratio:.4g};height:auto"
    widest = "" if plot.aspect is None else f"max-width:{3 + 24 * ratio:.1f}rem"
    ticks = _ticks(low[0], size[0], "left", 5, plot.x_label == "step")
    ticks += _ticks(low[1], size[1], "bottom", 3, not (every[:, 1] % 1).any()) * bool(plot.y_label)
    return (
        f'<div class="plot" style="{widest}"><div class="name">{escape(plot.y_label)}</div>'
        f'<div class="area" style="{shape}"><svg viewBox="0 0 {_SIZE} {_SIZE}" role="img" '
        f'preserveAspectRatio="none" aria-label="{escape(plot.y_label or plot.x_label)}">'
        f'{"".join(parts)}</svg>{ticks}</div><div class="across">{escape(plot.x_label)}</div></div>'
    )


def _ticks(low: float, size: float, side: str, count: int, whole: bool) -> str:
    """At the multiples of 1, 2 or 5 times a power of ten that make at most `count` intervals."""
    steps = 10 ** np.floor(np.log10(size / count)) * np.array([1, 2, 5, 10])
    step = max(steps[np.argmax(steps * count >= size)], float(whole))
    values = step * np.arange(np.floor(low / step), (low + size) / step + 1)
    return "".join(
        f'<span class="{side}" style="{side}:{share:.2%}">{value:z.6g}</span>'
        for value in values
        if 0 <= (share := (value - low) / size) <= 1
    )
