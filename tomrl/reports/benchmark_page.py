"""The report of `benchmark`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tomrl.files import page
from tomrl.reports import wording
from tomrl.suite.scoring import Row, standing, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_THIS = "this run"
_INTERVALS = (
    "Both are 95% intervals of the score. The one over tasks says what other tasks of the kind "
    "might give, and needs two tasks. The one over seeds says what other seeds might give on these "
    "tasks, and needs two seeds."
)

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
    parts += [page.heading("Each family"), page.table(family_rows(results["tasks"]))]
    parts.append(page.paragraph(_INTERVALS))
    for exact, title in ((True, "on tasks with exact optima"), (False, "on tasks without")):
        if fields := _fields([row for row in results["tasks"] if row["exact"] == exact], stored):
            parts += [page.heading(f"Standings {title}"), *_comparison(fields)]
    parts += [page.heading("Each task"), page.table(task_rows(results["tasks"]))]
    parts += [
        page.paragraph(f"{r['task']}: {r['not_run']}") for r in results["tasks"] if r["not_run"]
    ]
    if stored:
        origins = dict.fromkeys(
            (name, row["commit"][:7], row["command"], row.get("device", "cpu"))
            for name, each in stored.items()
            for row in each["tasks"]
        )
        parts += [
            page.heading("The stored results"),
            page.table([["Method", "Commit", "Command", "Device"], *origins]),
        ]
    return page.document(f"{results['method']} on benchmark suite {results['suite']}", parts)


def family_rows(tasks: Sequence[Row]) -> list[list[str]]:
    found = summary(tasks)
    whole = {"All with optima": found["score"], "All without": found["selfish_score"]}
    rows = [["Family", "Tasks", "Score", "Interval over tasks", "Interval over seeds"]]
    for name, each in (found["families"] | whole).items():
        if each:
            ranges = map(_range, (each, each["over_seeds"]))
            rows.append([name, str(each["tasks"]), f"{each['mean']:.2f}", *ranges])
    return rows


def standing_rows(field: Field) -> list[list[str]]:
    families = list(summary(next(iter(field.values())))["families"])
    rows = [["Method", "Score", "Over tasks", "Over seeds", *families, "Budgets kept", "Minutes"]]
    for name, own in field.items():
        found, parts = standing(own), summary(own)["families"]
        assert found
        seeds = [seed["kept"] for row in own for seed in row["seeds"]]
        kept = f"{sum(seeds)} of {len(seeds)}" if seeds else "not run"
        minutes = f"{sum(row['seconds'] for row in own) / 60:.1f}"
        scores = [f"{parts[family]['mean']:.2f}" for family in families]
        ranges = map(_range, (found, found["over_seeds"]))
        rows.append([name, f"{found['mean']:.2f}", *ranges, *scores, kept, minutes])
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


def profiles(field: Field) -> "Figure":
    figure, axes = page.panel(4.2)
    levels = np.linspace(0, 1, 201)
    for number, (name, rows) in enumerate(field.items()):
        above = np.mean([row["score"] > levels for row in rows], axis=0)
        axes.plot(levels, 100 * above, drawstyle="steps-post", label=name, **_style(name, number))
    axes.set(xlabel="score", ylabel="tasks with more (%)", xlim=(0, 1), ylim=(-2, 102))
    page.legend(figure)
    return figure


def frontier(field: Field) -> "Figure":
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


def _fields(own: Sequence[Row], stored: Mapping[str, Row]) -> list[Field]:
    """For each set of tasks that this run shares with a stored one, all that ran on that set.

    The largest set comes first, and in each the best method.
    """
    runs = {_THIS: own} | {name: each["tasks"] for name, each in stored.items()}
    ran = {name: frozenset(row["task"] for row in rows) for name, rows in runs.items()}
    shared = dict.fromkeys(ran[name] & ran[_THIS] for name in stored)
    fields: list[Field] = []
    for tasks in sorted(filter(None, shared), key=len, reverse=True):
        field = {n: [r for r in runs[n] if r["task"] in tasks] for n in runs if tasks <= ran[n]}
        fields.append(dict(sorted(field.items(), key=lambda x: -sum(r["score"] for r in x[1]))))
    return fields


def _comparison(fields: Sequence[Field]) -> list[str]:
    parts = []
    for field in fields:
        names = ", ".join(row["task"] for row in field[_THIS])
        parts += [page.paragraph(f"On {names}:"), page.table(standing_rows(field))]
    note = "The minutes are of compiling and training all seeds, each on its own machine."
    fullest = max(fields, key=lambda field: len(field) * len(field[_THIS]))
    return [*parts, page.paragraph(note), page.figures(_pictures(fullest))]


@page.drawing
def _pictures(field: Field) -> list[str]:
    captions = (
        f"Performance profiles on {len(field[_THIS])} of the tasks: a better method's line lies "
        "higher.",
        "Each point is one task. Those to the right of the line are over budget, and score 0.",
    )
    return [*map(page.picture, (profiles(field), frontier(field)), captions)]


def _range(found: Row) -> str:
    return "-" if found["low"] is None else f"{found['low']:.2f} to {found['high']:.2f}"


def _point(row: Row) -> tuple[float, float]:
    share, evidence = (np.mean([seed[name] for seed in row["seeds"]]) for name in ("share", "llr"))
    return float(share), float(evidence / row["budget"])


def _style(name: str, number: int) -> dict[str, Any]:
    if name == _THIS:
        return {"color": page.LOOK, "linewidth": 2.2, "linestyle": ":", "zorder": 4}
    return page.line_style(name, number)
