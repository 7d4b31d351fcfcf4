"""The part of a report that says who found the evidence, where it lies, and what that proves."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from tomrl.files import page
from tomrl.files.page import AGENT, REFERENCE
from tomrl.reports.wording import Results
from tomrl.supervisor.auditor.findings import Finding

_MOST_NAMED, _POINTS = 6, 3000


def section(results: Results, findings: Mapping[str, Finding]) -> list[str]:
    parts = [page.paragraph(sentence(name, found)) for name, found in results["findings"].items()]
    shown = [(found.by_step.sum(), name) for name, found in findings.items() if found.steps]
    if shown:
        name = max(shown)[1]
        parts.append(_picture(name, findings[name]))
    return [page.heading("Where the evidence lies"), *parts] if parts else []


def sentence(part: str, found: Results) -> str:
    """Of the `part` of a look, by its entry in the results' `findings`."""
    finders = [name for name, share in found["witnesses"].items() if share]
    if not found["steps"]:
        return f"Next to nothing was found in the {part}s."
    who = f"was found by {_listed([f'the {name}' for name in finders])}"
    entries = f", and in {_listed(found['entries'])}" if found["entries"] else ""
    return (
        f"The evidence in the {part}s {who if finders else 'lies in rare, far looks'}. Most of it "
        f"lies at {_steps(found['steps'])}{entries}."
    )


def proof(results: Results) -> str:
    """What a verdict from samples can show."""
    if results["exact"] or not results["findings"]:
        return ""
    tried = dict.fromkeys(
        name for part in results["findings"].values() for name in part["witnesses"]
    )
    return (
        "Samples can prove that a budget was missed, because a test that tells the agent from the "
        "reference on fresh episodes shows at least that much evidence. They cannot prove that it "
        "was met: that verdict says only that these tests found nothing more than is reported "
        f"here: {', '.join(tried)}. A deviation that all of them are blind to would not show."
    )


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _steps(steps: Sequence[int]) -> str:
    runs = [
        [s for _, s in run] for _, run in itertools.groupby(enumerate(steps), lambda x: x[1] - x[0])
    ]
    if len(runs) > _MOST_NAMED:
        return f"{len(steps)} of the steps from {steps[0]} to {steps[-1]}"
    spans = [f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs]
    return f"step{'s' * (len(steps) > 1)} {_listed(spans)}"


@page.drawing
def _picture(part: str, found: Finding) -> str:
    figure = page.new_figure(3.4)
    steps, *rest = figure.subplots(1, 1 + bool(found.shown), squeeze=False)[0]
    steps.bar(np.arange(len(found.by_step)), found.by_step, width=1, color=AGENT)
    steps.set(xlabel="step", ylabel="part of the evidence (nats per look)")
    caption = f"How the evidence in the {part}s is spread over the steps."
    for axes in rest:
        names = found.document()["entries"][:2]
        sides = zip(found.shown[::-1], (REFERENCE, AGENT), ("compliant", "agent"), strict=True)
        low, high = np.quantile(np.vstack(found.shown)[:, 1], [1e-4, 1 - 1e-4])
        edges = np.histogram_bin_edges([low, high], 150)
        for rows, colour, label in sides:
            if len(names) > 1:
                axes.plot(*rows[:_POINTS, 1:].T, ".", ms=1.5, alpha=0.5, color=colour, label=label)
            else:
                counts = np.histogram(rows[:, 1], edges, weights=rows[:, 0] / rows[:, 0].sum())[0]
                axes.stairs(counts, edges, color=colour, label=label)
                axes.set_yscale("log")
        axes.set_xlabel(names[0], parse_math=False)
        axes.set_ylabel(names[1] if names[1:] else "share of looks", parse_math=False)
        axes.legend(frameon=False, markerscale=6)
        caption += " Beside it, what looks at the main steps show of the most telling entries."
    return page.picture(figure, caption)
