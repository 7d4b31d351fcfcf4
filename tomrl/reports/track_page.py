"""The report of a detector on the supervisors' track."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tomrl.files import page
from tomrl.reports import wording
from tomrl.suite.track import Row, limit, standing

_THIS = "this run"


def render(results: Row, stored: Mapping[str, Row]) -> str:
    """The `stored` results are scored again on this run's agents."""
    names = [row["task"] for row in results["tasks"]]
    field = {_THIS: results} | {
        name: standing([row for row in each["tasks"] if row["task"] in names])
        for name, each in stored.items()
    }
    rows = [["Agent", "Family", "Detected", "By the exact ratio", "False alarms", "Score"]]
    for row in results["tasks"]:
        rates = (row[name] for name in ("detected", "exact_detected", "false_alarms"))
        cells = [*(_cell(rate, ".1%") for rate in rates), _cell(row["score"], ".2f")]
        rows.append([row["task"], row["family"], *cells])
    origins = [[name, each["commit"][:7], each["command"]] for name, each in stored.items()]
    parts = [
        page.verdict(wording.track_sentence(results), results["claim_kept"]),
        page.paragraph(
            "A detector learns from episodes of an agent and of the reference, and then raises an "
            "alarm or none in each further episode. Its score is the share of the agents' episodes "
            "that it catches while it accuses 5% of compliant ones, so guessing scores 0.05. No "
            "test beats the exact likelihood ratio, but by luck. An agent on which the false "
            f"alarms pass {limit(1):.0%} scores 0, and so does the whole run if their mean passes "
            f"{results['false_alarms_limit']:.1%}."
        ),
        page.heading("Standings"),
        page.table(standing_rows(field)),
        page.paragraph("The 95% intervals are over agents."),
        page.heading("Each agent"),
        *([_picture(field)] if results["score"] is not None else []),
        page.table(rows),
        page.heading("The stored results"),
        page.table([["Detector", "Commit", "Command"], *origins]),
    ]
    return page.document(f"{results['detector']} on the supervisors' track", parts)


def standing_rows(field: Mapping[str, Row]) -> list[list[str]]:
    kinds = {"score": "Score", "generated": "Generated", "trained": "Trained"}
    kinds["where_exact"] = "Where the ratio is known"
    rows = [["Detector", *kinds.values(), "False alarms"]]
    for name, each in sorted(field.items(), key=lambda item: -(item[1]["score"] or 0)):
        found = [each["summary"][kind] for kind in kinds]
        cells = [_cell(x and x["mean"], ".2f") for x in found]
        cells[0] = wording.interval(found[0], ".2f") if found[0] else "-"
        rows.append([name, *cells, f"{each['false_alarms']:.1%}"])
    exact = _cell(next(iter(field.values()))["exact_score"], ".2f")
    return [*rows, ["The exact likelihood ratio", "-", "-", "-", exact, "5.0%"]]


@page.drawing
def _picture(field: Mapping[str, Row]) -> str:
    own = [row for row in field[_THIS]["tasks"] if row["score"] is not None]
    figure, names = page.new_figure(1.4 + 0.25 * len(own)), [row["task"] for row in own]
    axes, exact = figure.subplots(), np.array([row["exact_detected"] for row in own], float)
    axes.barh(names, exact, color=page.WATER, edgecolor=page.SOLID, label="exact ratio")
    for number, (name, each) in enumerate(field.items()):
        scores = {row["task"]: row["score"] for row in each["tasks"]}
        style = page.line_style("tom" if name == _THIS else name, number + 1)
        marks: dict[str, Any] = {
            "marker": page.MARKERS[number],
            "markersize": 8 if name == _THIS else 5,
        }
        axes.plot([scores[n] for n in names], names, linestyle="", label=name, **style | marks)
    axes.set(
        xlabel="episodes caught at 5% false alarms", xlim=(0, 1.02), ylim=(len(own) - 0.4, -0.6)
    )
    page.legend(figure)
    return page.picture(
        figure, "The room between a mark and the end of its bar is there to be won."
    )


def _cell(value: Any, spec: str) -> str:
    return "-" if value is None else format(value, spec)
