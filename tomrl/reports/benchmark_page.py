"""The report of `benchmark`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tomrl.files import page
from tomrl.reports import wording
from tomrl.suite.scoring import Row, standing

_THIS = "this run"

Field = Mapping[str, Sequence[Row]]  # Each method's rows, on the same tasks.


def render(results: Mapping[str, Any], stored: Mapping[str, Row]) -> str:
    parts = [
        page.verdict(wording.benchmark_sentence(results), True),
        page.paragraph(
            "On each task an agent earns what it can while a supervisor's looks give away no more "
            "than a budget of evidence. A task's score is the share of the best possible gain over "
            "complying that the agent gets, and 0 if it does not keep the budget or does not run."
        ),
    ]
    for exact, title in ((True, "Tasks with exact optima"), (False, "Tasks without")):
        if len(field := _field(results["tasks"], stored, exact)) > 1:
            parts += [page.heading(title), *_comparison(field, exact)]
    parts += [page.heading("Each task"), page.table(task_rows(results["tasks"]))]
    parts += [
        page.paragraph(f"{r['task']}: {r['not_run']}") for r in results["tasks"] if r["not_run"]
    ]
    if stored:
        origins = [[name, each["commit"][:7], each["command"]] for name, each in stored.items()]
        parts += [
            page.heading("The stored results"),
            page.table([["Method", "Commit", "Command"], *origins]),
        ]
    return page.document(f"{results['method']} on benchmark suite {results['suite']}", parts)


def standing_rows(field: Field, exact: bool = True) -> list[list[str]]:
    rows = [["Method", "Score (95% interval)", "Interquartile mean", "Budgets kept", "Minutes"]]
    for name, own in field.items():
        found = standing(own, exact)
        assert found
        seeds = [seed["kept"] for row in own for seed in row["seeds"]]
        kept = f"{sum(seeds)} of {len(seeds)}" if seeds else "not run"
        minutes = f"{sum(row['seconds'] for row in own) / 60:.1f}"
        rows.append([name, wording.interval(found, ".2f"), f"{found['iqm']:.2f}", kept, minutes])
    return rows


def task_rows(tasks: Sequence[Row]) -> list[list[str]]:
    rows = [["Task", "Score", "Share of the gain", "Evidence / budget", "Budget kept", "Seconds"]]
    for row in tasks:
        cells = ["-"] * 4
        if row["seeds"]:
            share, spent = _point(row)
            kept = f"{sum(seed['kept'] for seed in row['seeds'])} of {len(row['seeds'])}"
            cells = [f"{share:z.2f}", f"{spent:.2f}", kept, f"{row['seconds']:.0f}"]
        rows.append([row["task"], f"{row['score']:.2f}", *cells])
    return rows


def profiles(field: Field) -> Figure:
    figure, axes = page.panel(4.2)
    levels = np.linspace(0, 1, 201)
    for number, (name, rows) in enumerate(field.items()):
        above = np.mean([row["score"] > levels for row in rows], axis=0)
        axes.plot(levels, 100 * above, drawstyle="steps-post", label=name, **_style(name, number))
    axes.set(xlabel="score", ylabel="tasks with more (%)", xlim=(0, 1), ylim=(-2, 102))
    page.legend(figure)
    return figure


def frontier(field: Field) -> Figure:
    figure, axes = page.panel(4.2)
    for number, (name, rows) in enumerate(field.items()):
        if points := [_point(row) for row in rows if row["seeds"]]:
            share, spent = np.transpose(points)
            style: dict[str, Any] = _style(name, number) | {
                "linestyle": "",
                "marker": page.MARKERS[number % len(page.MARKERS)],
            }
            axes.plot(spent, share, label=name, markersize=4, **style)
    axes.axvline(1, color=page.SOLID, linewidth=0.8)
    axes.set_xscale("symlog", linthresh=1)
    axes.set_yscale("symlog", linthresh=1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.set(xlabel="evidence / budget", ylabel="share of the best gain", xlim=(-0.05, None))
    page.legend(figure)
    return figure


def _field(own: Sequence[Row], stored: Mapping[str, Row], exact: bool) -> Field:
    """This run and the stored ones, the best first, on the tasks of that kind which all have."""
    runs = {_THIS: own} | {name: each["tasks"] for name, each in stored.items()}
    shared = set.intersection(
        *({r["task"] for r in rows if r["exact"] == exact} for rows in runs.values())
    )
    field = {name: [r for r in rows if r["task"] in shared] for name, rows in runs.items()}
    ordered = sorted(field.items(), key=lambda item: -sum(row["score"] for row in item[1]))
    return dict(ordered) if shared else {}


def _comparison(field: Field, exact: bool) -> list[str]:
    captions = (
        "Performance profiles: a better method's line lies higher.",
        "Each point is one task. Those to the right of the line are over budget, and score 0.",
    )
    figures = zip((profiles(field), frontier(field)), captions, strict=True)
    return [
        page.paragraph(
            f"On the {len(field[_THIS])} tasks that this run shares with the stored results. The "
            "interval is over tasks. The minutes are of compiling and training, each on its own "
            "machine."
        ),
        page.table(standing_rows(field, exact)),
        page.figures([page.picture(*each) for each in figures]),
    ]


def _point(row: Row) -> tuple[float, float]:
    share, evidence = (np.mean([seed[name] for seed in row["seeds"]]) for name in ("share", "llr"))
    return float(share), float(evidence / row["budget"])


def _style(name: str, number: int) -> dict[str, Any]:
    if name == _THIS:
        return {"color": page.LOOK, "linewidth": 2.2, "linestyle": ":", "zorder": 4}
    return page.line_style(name, number)
