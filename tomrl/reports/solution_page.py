"""The page of `solve`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.files.page import AGENT, LOOK, REFERENCE
from tomrl.reports import wording
from tomrl.scenarios.finite.picture import occupancies


def draw_frontier(axes: Axes, results: wording.Results) -> None:
    """The frontier is concave, so it lies above its chords and below its tangents."""
    points = results["frontier"]
    budgets = [0.0, *(point["budget"] for point in points)]
    returns = [results["compliant_return"], *(point["return"] for point in points)]
    smallest = min((budget for budget in budgets if budget > 0), default=1.0)
    grid = np.union1d(
        np.geomspace(smallest / 2, max(budgets[-1], smallest) * 1.5, 300), budgets[1:]
    )
    grid = grid[grid > 0]
    tangents = [
        p["upper_bound"] + p["slope"] * (grid - p["budget"])
        for p in points
        if p["slope"] is not None
    ]
    chords = np.interp(grid, budgets, returns)
    label = "between chords and tangents"
    axes.fill_between(grid, chords, np.min(tangents, 0), color=REFERENCE, alpha=0.25, label=label)
    axes.plot(budgets[1:], returns[1:], "o", color=REFERENCE, markersize=4, label="optimum")
    axes.axhline(results["compliant_return"], color=LOOK, linestyle=":", label="compliant")
    axes.set(xscale="log", xlabel="nats a look", ylabel="return")
    axes.xaxis.set_major_formatter("{x:g}")


def frontier(results: wording.Results) -> Figure:
    figure = page.new_figure(4.5)
    axes = figure.subplots()
    draw_frontier(axes, results)
    axes.plot(
        results["llr"], results["return"], "*", color=AGENT, markersize=14, label="this policy"
    )
    axes.legend(frameon=False)
    return figure


def render(results: wording.Results, watched: NDArray[Any]) -> str:
    rows = [["Budget", "Return", "Upper bound", "Solver"]] + [
        [f"{p['budget']:.4g}", f"{p['return']:.6g}", f"{p['upper_bound']:.6g}", p["solver"]]
        for p in results["frontier"]
    ]
    parts = [
        page.verdict(wording.solution_sentence(results), True),
        page.picture(frontier(results), "The best return at each budget."),
        page.table(rows),
        page.picture(occupancies({"optimal policy": watched}), "Where a look finds the agent."),
    ]
    return page.document(f"The optimum on {results['scenario']}", parts)
