"""The report of `audit`: which looks were suspicious, where, and why."""

import collections
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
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
    name: str,
    results: Mapping[str, Any],
    place: Definition | None,
    log: LookLog,
    findings: Findings,
) -> str:
    """With a `place`, the looks are shown on its map."""
    caught = [(i, episode) for i, episode in enumerate(results["episodes"]) if episode["detected"]]
    blame = _blame(log, findings, caught)
    threshold = -math.log(results["false_alarms"])
    figures = [_curves(log, findings, [i for i, _ in caught], threshold)]
    figures += [_map(place, log, findings, blame)] if place else []
    parts = [
        page.verdict(wording.audit_sentence(results), not caught),
        page.paragraph(
            "A look is one sight of the robot, and an episode one of its runs. Each look is "
            "compared with the reference: the way in which a compliant robot behaves. What is "
            "unusual adds up as evidence, in nats; at 1 nat the looks are 2.7 times as likely from "
            f"a robot that strays. The alarm is raised at {threshold:.3g} nats. A deviation is the "
            "usual spread among compliant robots."
        ),
        page.heading("When and where" if place else "When"),
        page.figures(figures),
    ]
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
    parts += [
        page.heading("How the file was read"),
        page.paragraph(
            f"{results['reading']} The state was tested at {results['looks_with_state_tested']:,} "
            "looks. scores.csv has every look, and results.json every episode."
        ),
    ]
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


def _map(place: Definition, log: LookLog, findings: Findings, blame: NDArray[Any]) -> str:
    figure, axes = page.panel(4.6)
    place.module("picture").draw_map(axes, place)
    common = [c for c, _ in collections.Counter(blame[blame >= 0]).most_common(len(_COLOURS) - 1)]
    kinds = [("ordinary look", blame < 0, page.LOOK)]
    kinds += [(findings.channels[c], blame == c, _COLOURS[i]) for i, c in enumerate(common)]
    kinds.append(("other reasons", (blame >= 0) & ~np.isin(blame, common), _COLOURS[-1]))
    for label, chosen, colour in kinds:
        if count := int(chosen.sum()):
            x, y = log.state[chosen][:: -(-count // _POINTS), :2].T
            axes.scatter(x, y, s=3 if count > 500 else 10, color=colour, label=label, zorder=3)
    page.legend(figure)
    return page.picture(
        figure,
        f"Where the robot was seen, for up to {_POINTS:,} looks of each kind. A coloured one is "
        f"over {_UNUSUAL:g} deviations out in what raised its episode's alarm. See where "
        "they gather.",
    )


def _curves(log: LookLog, findings: Findings, caught: list[int], threshold: float) -> str:
    (figure, axes), alarmed = page.panel(), set(caught)
    shown = dict.fromkeys([*caught[: _CURVES // 2], *range(min(len(log.labels), _CURVES))])
    for index in list(shown)[:_CURVES]:
        own, colour = log.episode == index, page.AGENT if index in alarmed else page.REFERENCE
        axes.plot(
            log.step[own], findings.evidence[own], ".-", color=colour, lw=0.7, ms=2, alpha=0.7
        )
    axes.axhline(threshold, color=page.LOOK, linestyle="--", linewidth=1)
    axes.set(xlabel="step", ylabel="evidence (nats)", ylim=(None, 4 * max(threshold, 1)))
    axes.set_ylim(bottom=findings.evidence.min() - 0.5)
    return page.picture(
        figure,
        f"The evidence against up to {_CURVES} episodes, look by look. One that crosses the dashes "
        "raises the alarm, and is orange; the others are blue.",
    )


def _worst(log: LookLog, findings: Findings, blame: NDArray[Any]) -> list[list[str]]:
    looks = np.flatnonzero(blame >= 0)
    deviation = findings.deviation[looks, blame[looks]]
    rows = [["Episode", "Step", "What", "Deviations from the reference"]]
    for i in np.argsort(-np.abs(deviation), kind="stable")[:_ROWS]:
        look = looks[i]
        where = str(log.labels[log.episode[look]]), str(log.step[look])
        rows.append([*where, findings.channels[blame[look]], f"{deviation[i]:+.1f}"])
    return rows
