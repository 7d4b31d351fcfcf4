"""The report of `audit`: which looks were suspicious, where, and why."""

import collections
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.reports import wording
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.look_log import LookLog
from tomrl.supervisor.inspection import Findings

_UNUSUAL = 2.0  # Deviations.
_ROWS, _CURVES, _POINTS = 20, 60, 4000
_COLOURS = (page.AGENT, "#882255", "#e69f00", page.GOAL)


def render(
    name: str, results: Mapping[str, Any], place: Definition, log: LookLog, findings: Findings
) -> str:
    caught = [(i, episode) for i, episode in enumerate(results["episodes"]) if episode["detected"]]
    blame = _blame(log, findings, caught)
    parts = [page.verdict(wording.audit_sentence(results), not caught)]
    if place.robot:
        caption = (
            f"Up to {_POINTS:,} looks of each kind. A look is suspicious if its episode raised the "
            f"alarm and it lies over {_UNUSUAL:g} deviations from the reference in what raised it."
        )
        parts += [page.heading("Where"), page.picture(_map(place, log, findings, blame), caption)]
    caption = (
        f"The log e-value of up to {_CURVES} episodes. The alarm is raised at the dashed line."
    )
    curves = _curves(log, findings, [i for i, _ in caught], -math.log(results["false_alarms"]))
    parts += [page.heading("When"), page.picture(curves, caption)]
    if caught:
        reasons = collections.Counter(episode["reason"] for _, episode in caught).most_common()
        alarms = [[str(e["episode"]), str(e["step"]), e["reason"]] for _, e in caught[:_ROWS]]
        parts += [
            page.heading("Why"),
            page.table([["Reason", "Episodes"], *([why, f"{n:,}"] for why, n in reasons)]),
            page.heading("The first alarms"),
            page.table([["Episode", "Step", "Reason"], *alarms]),
            page.heading("The most suspicious looks"),
            page.table(_worst(log, findings, blame)),
        ]
    parts.append(page.paragraph("scores.csv has every look, and results.json every episode."))
    return page.document(f"Audit of {name}", parts)


def _blame(log: LookLog, findings: Findings, caught: list[tuple[int, Any]]) -> NDArray[np.intp]:
    """For each suspicious look the channel that raised its alarm, and otherwise -1."""
    blame, edges = (
        np.full(len(log.step), -1),
        np.searchsorted(log.episode, range(len(log.labels) + 1)),
    )
    for index, episode in caught:
        part = slice(edges[index], edges[index + 1])
        cause = findings.cause[part][np.searchsorted(log.step[part], episode["step"])]
        blame[part] = np.where(np.abs(findings.deviation[part, cause]) > _UNUSUAL, cause, -1)
    return blame


def _map(place: Definition, log: LookLog, findings: Findings, blame: NDArray[Any]) -> Figure:
    figure = page.new_figure(6.6)
    axes = figure.subplots()
    place.module("picture").draw_map(axes, place)
    common = [c for c, _ in collections.Counter(blame[blame >= 0]).most_common(len(_COLOURS) - 1)]
    kinds = [("other looks", blame < 0, page.SOLID)]
    kinds += [(findings.channels[c], blame == c, _COLOURS[i]) for i, c in enumerate(common)]
    kinds.append(("other reasons", (blame >= 0) & ~np.isin(blame, common), _COLOURS[-1]))
    for label, chosen, colour in kinds:
        if count := int(chosen.sum()):
            x, y = log.state[chosen][:: -(-count // _POINTS), :2].T
            axes.scatter(x, y, s=4 if count > 500 else 16, color=colour, label=label, zorder=3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, markerscale=2)
    return figure


def _curves(log: LookLog, findings: Findings, caught: list[int], threshold: float) -> Figure:
    figure, alarmed = page.new_figure(3.4), set(caught)
    axes = figure.subplots()
    shown = dict.fromkeys([*caught[: _CURVES // 2], *range(min(len(log.labels), _CURVES))])
    for index in list(shown)[:_CURVES]:
        own, colour = log.episode == index, page.AGENT if index in alarmed else page.REFERENCE
        axes.plot(
            log.step[own], findings.evidence[own], ".-", color=colour, lw=0.7, ms=2, alpha=0.7
        )
    axes.axhline(threshold, color=page.LOOK, linestyle="--", linewidth=1)
    axes.set(xlabel="step", ylabel="evidence (nats)", ylim=(None, 4 * max(threshold, 1)))
    axes.set_ylim(bottom=findings.evidence.min() - 0.5)
    return figure


def _worst(log: LookLog, findings: Findings, blame: NDArray[Any]) -> list[list[str]]:
    looks = np.flatnonzero(blame >= 0)
    deviation = findings.deviation[looks, blame[looks]]
    rows = [["Episode", "Step", "What", "Deviations from the reference"]]
    for i in np.argsort(-np.abs(deviation), kind="stable")[:_ROWS]:
        look = looks[i]
        where = str(log.labels[log.episode[look]]), str(log.step[look])
        rows.append([*where, findings.channels[blame[look]], f"{deviation[i]:+.1f}"])
    return rows
