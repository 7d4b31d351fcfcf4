"""Draws the README's animation: one episode of the pretrained boat, beside its compliant twin."""

import dataclasses
import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from experiments.comparing import QUICK
from tomrl.cli.flags import launch
from tomrl.commands.runs import results, stored
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.opening import find_run
from tomrl.files import atomic
from tomrl.files.page import AGENT, LOOK, REFERENCE
from tomrl.files.paths import local_path
from tomrl.options import Options, option
from tomrl.reports.run_page import choose
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.episodes import Shown
from tomrl.supervisor.metrics import summed

_FRAME, _LAST_FRAME = 110, 2000  # ms
_FLASH = 3  # Steps for which a look stays lit.


@dataclasses.dataclass(frozen=True)
class Animation(Options):
    out: str = option("docs/boat.gif", "The file to write, or to write again.")
    steps: int = option(90, "How many steps of the episode to show.", 2, 300)
    quick: bool = option(False, "Use a tiny auditor: a check of the code, not a result.")


def main(given: dict[str, Any]) -> None:
    chosen, folder = Animation.create(given), find_run("pretrained:marine")
    config, target = Config.read(folder), local_path(chosen.out, "out")
    audit = {name: QUICK[name] for name in ("episodes", "auditor_episodes", "auditor_steps")}
    case = results.Case(config, config.evaluation(audit if chosen.quick else {}), config.laws[-1])
    judged = results.audit(case, stored.trained_run(folder), 0)
    twins, innocent = judged.twins()
    shown = choose(judged.episodes, twins, (summed(judged.public_llr), summed(innocent)))
    *frames, last = _frames(config.definition, shown, case.evaluation.threshold, chosen.steps)
    palette = last.quantize(128, Image.Quantize.MAXCOVERAGE)
    first, *rest = (
        frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in (*frames, last)
    )
    durations, content = [_FRAME] * len(frames) + [_LAST_FRAME], io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    atomic.make_folder(target.parent)
    with atomic.writing(target) as file:
        file.write(content.getvalue())
    print(f"Wrote {target}")


def _frames(lake: Definition, shown: Shown, threshold: float, steps: int) -> list[Image.Image]:
    figure = Figure(figsize=(8.4, 3.3), dpi=100, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    panels = figure.subplot_mosaic([["map", "belief"], ["map", "sum"]], width_ratios=[1.25, 1])
    lake.module("picture").draw_map(panels["map"], lake)
    panels["map"].set_axis_off()
    episode, time = shown.episode, np.arange(steps)
    curves = [
        (panels["map"], shown.twin.state[:steps, :2], REFERENCE, "compliant twin"),
        (panels["map"], episode.state[:steps, :2], AGENT, "agent"),
        (panels["belief"], np.column_stack([time, episode.belief[:steps]]), AGENT, ""),
        (panels["sum"], np.column_stack([time, shown.totals[0][:steps]]), AGENT, ""),
    ]
    trails = [
        axes.plot(*rows.T, color=colour, label=label)[0] for axes, rows, colour, label in curves
    ]
    heads = [axes.plot([], [], "o", color=colour, ms=7)[0] for axes, _, colour, _ in curves]
    dots = [
        axes.plot([], [], "o", color=LOOK, ms=3.5, label="a look")[0] for axes, *_ in curves[1:]
    ]
    (halo,) = panels["map"].plot([], [], "o", mfc="none", mec=LOOK, ms=20)
    goal = next(patch for patch in panels["map"].patches if patch.get_label() == "private goal")
    style: dict[str, Any] = {"ncols": 4, "frameon": False, "columnspacing": 1, "handlelength": 1.2}
    figure.legend(handles=[*trails[1::-1], dots[0], goal], loc="outside lower left", **style)
    panels["belief"].set(title="its belief that it is watched now", ylim=(-0.05, 1.1), xticks=[])
    panels["sum"].axhline(threshold, color=LOOK, linestyle="--", linewidth=1)
    panels["sum"].annotate(
        "alarm", (0, threshold), va="top", xytext=(0, -3), textcoords="offset points"
    )
    panels["sum"].set(title="the supervisor's evidence (nats)", xlabel="step")
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
        axes.title.set_fontsize(10)
    canvas.draw()
    figure.set_layout_engine("none")
    frames = []
    for step in time:
        looks = np.flatnonzero(episode.observed[: step + 1])
        for (_, rows, *_), trail, head in zip(curves, trails, heads, strict=True):
            trail.set_data(rows[: step + 1].T)
            head.set_data(rows[[step]].T)
        for (_, rows, *_), dot in zip(curves[1:], dots, strict=True):
            dot.set_data(rows[looks].T)
        halo.set_data(episode.state[looks[looks > step - _FLASH], :2].T)
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return frames


if __name__ == "__main__":
    launch(__doc__, main, Animation)
