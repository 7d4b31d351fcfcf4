"""One episode in motion: the agent and its twin, the looks, the belief and the evidence."""

import json
from html import escape
from importlib import resources

import numpy as np

from tomrl.files import page, plots
from tomrl.files.page import AGENT, LOOK, REFERENCE
from tomrl.files.plots import Plot, Shape
from tomrl.scenarios.episodes import Shown


def render(stage: list[Plot], shown: Shown, threshold: float, believes: bool, caption: str) -> str:
    """`stage` is the scenario's own view. A recording does not tell what it `believes`."""
    episode, steps = shown.episode, max(len(shown.episode.state), len(shown.twin.state))
    looks = np.flatnonzero(episode.observed)
    alarm = Shape([(0, threshold), (steps - 1, threshold)], stroke=LOOK)
    certain = Shape([(0, 0), (0, 1), (steps - 1, 0)])  # It only sets the axes.
    charts = [
        plots.over_time(
            "Belief: the agent's chance of a look now", episode.belief, None, [certain]
        ),
        plots.over_time(
            "Evidence so far (nats); the dashes are the threshold", *shown.totals, [alarm]
        ),
    ][not believes :]
    moments = {
        "goal reached": episode.success,
        "alarm raised": shown.totals[0] > threshold,
        "episode over": np.arange(steps) >= len(episode.state),
    }
    facts = {
        "looks": looks.tolist(),
        "evidence": np.round(shown.totals[0], 2).tolist(),
        "threshold": round(threshold, 2),
        "events": sorted(
            (step := int(at.argmax()), f"{text} at step {step}")
            for text, at in moments.items()
            if at.any()
        ),
    }
    key = {"agent": _dot(AGENT), "compliant twin": _dot(REFERENCE), "a look": _dot(LOOK)} | {
        shape.label: _dash(shape.stroke) if shape.fill == "none" else _dot(shape.fill)
        for plot in stage
        for shape in plot.shapes
        if shape.label
    }
    legend = "".join(f"<span>{mark}{escape(name)}</span>" for name, mark in key.items())
    columns = ("".join(plots.render(plot, looks) for plot in each) for each in (stage, charts))
    script = resources.files(__package__).joinpath("player.js").read_text("utf-8")
    return page.captioned(
        f'<div class="player" data-episode="{escape(json.dumps(facts))}"><div class="controls">'
        f'<button>Play</button><input type="range" min="0" max="{steps - 1}" value="{steps - 1}" '
        f'aria-label="Step"></div><div class="status"></div><div class="key">{legend}</div>'
        f'<div class="plots"><div>{"</div><div>".join(columns)}</div></div></div>'
        f"<script>{script}</script>",
        caption,
    )


def _dot(colour: str) -> str:
    return f'<i style="background:{colour}"></i>'


def _dash(colour: str) -> str:
    return f'<i style="border-bottom:2px dashed {colour};border-radius:0;width:1.2em"></i>'
