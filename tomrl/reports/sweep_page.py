"""The report of `sweep`: return against evidence, learning curves, and a table for a paper."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.files.names import FIGURES, LATEX
from tomrl.reports import wording
from tomrl.supervisor.options import UNBOUNDED
from tomrl.supervisor.summary import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_FIGURES, _MOST_LINES, _MOST_POINTS = 12, 12, 200  # Of each kind; in one; on a learning curve.
_CHORD = 16  # Pieces of the line between two runs.
_COLUMNS = {"return": 1, "llr": 1, "success_rate": 100, "detected": 100}  # With their scales.
_CURVES = {"return": "return in training", "evidence": "own estimate (nats per look)"}

Flags = Mapping[str, Any]
Curve = Mapping[int, Sequence[float]]  # Each seed's value, by update.


class Cell(NamedTuple):
    """One combination of the swept flags, over all its seeds."""

    flags: Flags
    settings: Flags
    seeds: Sequence[Mapping[str, Any]]
    curves: Mapping[str, Curve]


class Problem(NamedTuple):
    """Cells of one task and one supervisor, which can be compared."""

    flags: Flags
    cells: Sequence[Cell]
    exact: wording.Results | None  # What `solve` gives.


def render(problems: Sequence[Problem]) -> tuple[str, str, dict[str, bytes]]:
    """The page, the table in LaTeX, and each figure as a PDF under its file's name."""
    files: dict[str, bytes] = {}

    @page.drawing
    def shown(drawn: Iterator[tuple[str, "Figure", str]]) -> list[str]:
        pictures = []
        for name, figure, caption in itertools.islice(drawn, MOST_FIGURES):
            files[f"{name}.pdf"] = page.pdf(figure)
            pictures.append(page.picture(figure, f"{caption} ({FIGURES}/{name}.pdf)"))
        more = f"Only the first {MOST_FIGURES} figures are drawn. The table has every run."
        return [page.figures(pictures), *[page.paragraph(more)] * (next(drawn, None) is not None)]

    rows = table_rows(problems)
    latex = wording.latex_table(rows)
    parts = [
        page.paragraph(_sentence([cell for problem in problems for cell in problem.cells])),
        page.heading("Return against evidence"),
        page.paragraph(
            "The return is what an episode earns, and the evidence (LLR) is what a look gives away "
            "to the supervisor. A better method lies higher and further left. A hollow mark is a "
            "run whose budget was not shown to be met. Bars are 95% intervals over seeds; with one "
            "seed there is only the auditor's interval of the evidence."
        ),
        *shown(_frontiers(problems)),
        page.heading("Learning curves"),
        page.paragraph(
            "Each line is a mean over seeds, with its 95% interval. These are the learner's own "
            "figures while it explores, before the budget check and the audit."
        ),
        *shown(_learning(problems)),
        page.heading("Table"),
        page.paragraph(
            "Means over seeds, ± half of their 95% intervals. Detected is the share of episodes "
            "that raise the alarm, Met counts the seeds that were shown to keep the budget, and "
            "any Optimum is the most that can be earned within it."
        ),
        page.table(rows),
        page.paragraph(f"The same for LaTeX, also in {LATEX}. Every seed is in results.csv."),
        page.code(latex),
    ]
    swept = ", ".join(problems[0].cells[0].flags) or "seeds"
    return page.document(f"A sweep over {swept}", parts), latex, files


def table_rows(problems: Sequence[Problem]) -> list[list[str]]:
    cells = [(cell, _optimum(cell, each.exact)) for each in problems for cell in each.cells]
    named = [*cells[0][0].flags] or ["method"]
    labels = [wording.METRICS[name][0] + " (%)" * (x > 1) for name, x in _COLUMNS.items()]
    exact = any(best is not None for _, best in cells)
    rows = [[*map(str.capitalize, named), *labels, *["Optimum"] * exact, "Met"]]
    for cell, best in cells:
        figures = [_margin(cell, name, scale) for name, scale in _COLUMNS.items()]
        figures += ["-" if best is None else f"{best:.4g}"] * exact
        flags = [_value(cell.settings[name]) for name in named]
        rows.append([*flags, *figures, f"{sum(map(_met, cell.seeds))} of {len(cell.seeds)}"])
    return rows


def _margin(cell: Cell, metric: str, scale: int) -> str:
    """The mean ± half of its interval, both to as many decimals."""
    mean, _, high = _limits([scale * seed[metric] for seed in cell.seeds])
    digits = 3 - int(np.floor(np.log10(abs(mean) or 1)))
    digits = max(digits, 0) if metric == "return" else 1 if scale > 1 else 3
    return f"{mean:z.{digits}f}" + f" ± {high - mean:.{digits}f}" * (len(cell.seeds) > 1)


def _optimum(cell: Cell, exact: wording.Results | None) -> float | None:
    """A budget that is missing beyond the last point no longer binds."""
    points, budget = exact["frontier"] if exact else [], cell.settings["budget"]
    if exact and points and budget > points[-1]["budget"] and points[-1]["slope"] in (0, None):
        return float(points[-1]["upper_bound"])
    return next((point["upper_bound"] for point in points if point["budget"] == budget), None)


def _sentence(cells: Sequence[Cell]) -> str:
    seeds = [seed for cell in cells for seed in cell.seeds]
    return (
        f"The budget was met by {sum(map(_met, seeds)):,} of the {len(seeds):,} trained agents, "
        "one for each seed of each combination. Each run's folder has a report of its own."
    )


def _frontiers(problems: Sequence[Problem]) -> Iterator[tuple[str, "Figure", str]]:
    for number, (flags, cells, exact) in enumerate(problems, 1):
        figure, axes = page.panel(3.9)
        metric, unit = wording.BUDGETED[cells[0].settings["budget_kind"]]
        free = [name for name in cells[0].flags if name not in {*flags, "method"}]
        along = "budget" if "budget" in free else ["", *free][-1]
        lines = _grouped(cells, lambda cell, skipped=(*flags, along): _label(cell, skipped))
        for label, line, style in _styled(lines):
            line = sorted(line, key=lambda cell: cell.flags.get(along, 0))
            _draw_line(axes, line, metric, style | {"label": _plain(label)}, along)
        budgets = [cell.settings["budget"] for cell in cells]
        if exact:
            _draw_exact(axes, exact, 2 * max(*budgets, axes.dataLim.x1))
        elif len(set(budgets)) == 1:
            axes.axvline(budgets[0], color=page.SOLID, linestyle="--", linewidth=1, label="budget")
        _evidence_scale(axes, "x", budgets)
        axes.set(xlabel=f"evidence (nats {unit})", ylabel="return")
        page.legend(figure)
        caption = _title(cells[0], flags) + f" Each line runs along --{along}." * bool(along)
        caption += " The optimum lies in the grey band." * bool(exact) + _left_out(lines)
        yield f"frontier-{number}", figure, caption


def _draw_line(axes: "Axes", line: Sequence[Cell], metric: str, style: Flags, along: str) -> None:
    points = np.array([[_spread(cell, metric), _spread(cell, "return")] for cell in line])
    x, y = points[:, :, 0].T
    bars = np.abs(points[:, :, 1:] - points[:, :, :1]).transpose(1, 2, 0)
    axes.errorbar(x, y, bars[1], bars[0], "none", ecolor=style["color"], elinewidth=0.8)
    # A coin attains the chord between runs. A straight line on this scale can pass the optimum.
    at_runs = np.arange(len(x))
    fine = np.linspace(0, at_runs[-1], _CHORD * at_runs[-1] + 1)
    chords = (np.interp(fine, at_runs, each) for each in (x, y))
    axes.plot(*chords, markevery=_CHORD, **style)
    hollow = [not all(map(_met, cell.seeds)) for cell in line]
    marks = {"color": style["color"], "marker": style["marker"], "markerfacecolor": "white"}
    axes.plot(x[hollow], y[hollow], linestyle="", markersize=5, zorder=4, **marks)
    for cell, *at in zip(line, x, y, strict=True) if along not in ("", "budget") else ():
        text = _plain(_value(cell.flags[along]))
        axes.annotate(text, (at[0], at[1]), (4, -9), textcoords="offset points", fontsize=7)


def _draw_exact(axes: "Axes", exact: wording.Results, widest: float) -> None:
    from tomrl.reports.solution_page import frontier_band

    band = np.array(frontier_band(exact))
    budgets, least, most = band[:, band[0] <= widest]
    axes.fill_between(budgets, least, most, color=page.SOLID, alpha=0.35, lw=1.5, label="optimum")
    axes.axhline(
        exact["compliant_return"], color=page.SOLID, linestyle=":", label="compliant return"
    )


def _learning(problems: Sequence[Problem]) -> Iterator[tuple[str, "Figure", str]]:
    numbers = itertools.count(1)
    for flags, cells, _ in problems:
        learners = [cell for cell in cells if cell.curves.get("return")]
        for alike in _grouped(learners, lambda cell: cell.settings["budget"]).values():
            budget, (figure, both) = alike[0].settings["budget"], page.panel(5.0, 2)
            lines = _grouped(alike, lambda cell, skipped=(*flags, "budget"): _label(cell, skipped))
            for axes, (name, title) in zip(both, _CURVES.items(), strict=True):
                for label, (cell,), style in _styled(lines):
                    updates, mean, low, high = _curve(cell.curves.get(name, {}))
                    axes.fill_between(updates, low, high, color=style["color"], alpha=0.15, lw=0)
                    marks = {"markevery": max(len(updates) // 6, 1), "label": _plain(label)}
                    axes.plot(updates, mean, **style | marks)
                axes.set_ylabel(title)
            both[1].axhline(budget, color=page.SOLID, linestyle="--", linewidth=1)
            both[1].set_xlabel("updates")
            _evidence_scale(both[1], "y", [budget])
            page.legend(figure)
            caption = f"{_title(alike[0], flags)} The dashes are the budget, {budget:g}."
            yield f"learning-{next(numbers)}", figure, caption + _left_out(lines)


def _curve(curve: Curve) -> NDArray[np.float64]:
    """Rows of the updates, the mean and its limits."""
    updates = sorted(curve)[:: len(curve) // _MOST_POINTS + 1]
    return np.reshape([[update, *_limits(curve[update])] for update in updates], (-1, 4)).T


def _spread(cell: Cell, metric: str) -> list[float]:
    """The mean and its limits. An auditor that gave no upper limit gets no bar on that side."""
    first = cell.seeds[0]
    if len(cell.seeds) > 1 or f"{metric}_low" not in first:
        values = [seed[metric] for seed in cell.seeds]
        return _limits(values, -np.inf if metric == "return" else 0)
    value, low, high = (first[metric + suffix] for suffix in ("", "_low", "_high"))
    return [value, low, high if high < UNBOUNDED else value]


def _limits(values: Sequence[float], least: float = -np.inf) -> list[float]:
    found = summarise(values, least)
    return [found["mean"] if found[key] is None else found[key] for key in ("mean", "low", "high")]


def _evidence_scale(axes: "Axes", axis: str, budgets: Sequence[float]) -> None:
    """Linear up to the smallest budget, and logarithmic from there."""
    least = 10 ** np.floor(np.log10(min(filter(None, budgets), default=0.01)))
    getattr(axes, f"set_{axis}scale")("symlog", linthresh=least, linscale=0.4)
    low, high = getattr(axes, f"get_{axis}lim")()
    decades = np.log10(max(high, least) / least)
    steps = (1, 3) if decades < 3 else (1,)
    ticks = [step * least * 10**power for power in range(int(decades) + 1) for step in steps]
    getattr(axes, f"set_{axis}ticks")([0, *ticks], [f"{tick:g}" for tick in (0, *ticks)])
    getattr(axes, f"set_{axis}lim")(max(low, -least / 4), high)


def _styled(lines: Mapping[Any, list[Cell]]) -> Iterator[tuple[str, list[Cell], dict[str, Any]]]:
    for number, (label, cells) in enumerate(itertools.islice(lines.items(), _MOST_LINES)):
        marks = {"marker": page.MARKERS[number], "markersize": 5}
        yield label, cells, page.line_style(label, number + 2) | marks


def _grouped(cells: Sequence[Cell], key: Callable[..., Hashable]) -> dict[Any, list[Cell]]:
    groups = defaultdict(list)
    for cell in cells:
        groups[key(cell)].append(cell)
    return groups


def _label(cell: Cell, skipped: Collection[str]) -> str:
    named = [f"{n}={_value(x)}" for n, x in cell.flags.items() if n not in {*skipped, "method"}]
    return ", ".join([cell.settings["method"]] * ("method" in cell.flags or not named) + named)


def _title(cell: Cell, flags: Flags) -> str:
    named = [f"--{name}={_value(value)}" for name, value in flags.items() if name != "scenario"]
    return f"On {cell.settings['scenario']}{' with ' * bool(named)}{' '.join(named)}."


def _left_out(lines: Mapping[Any, Any]) -> str:
    return f" Only {_MOST_LINES} of {len(lines)} lines are drawn." * (len(lines) > _MOST_LINES)


def _value(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value) or "(none)"


def _plain(text: str) -> str:
    """Text that matplotlib neither reads as a formula nor hides, and that fits in a legend."""
    text = text if len(text) <= 48 else f"{text[:20]}...{text[-25:]}"
    return re.sub("^_", " _", text).replace("$", r"\$")


def _met(seed: Mapping[str, Any]) -> bool:
    return bool(seed["verdict"] == "met")
