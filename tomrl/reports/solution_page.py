"""The page of `solve`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tomrl.exact.linear.sampling import Sample
from tomrl.files import page
from tomrl.files.page import AGENT, LOOK, REFERENCE
from tomrl.reports import opening, wording
from tomrl.scenarios.finite.picture import occupancies


def frontier_band(results: wording.Results) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Budgets, and the least and the most that the optimum can be at each.

    The frontier is concave, so it lies above its chords and below its tangents.
    """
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
    return grid, np.interp(grid, budgets, returns), np.min(tangents, 0)


def draw_frontier(axes: Axes, results: wording.Results) -> None:
    budgets, returns = ([point[x] for point in results["frontier"]] for x in ("budget", "return"))
    label = "where it must lie"
    axes.fill_between(*frontier_band(results), color=REFERENCE, alpha=0.25, label=label)
    axes.plot(budgets, returns, "o", color=REFERENCE, markersize=4, label="optimum")
    axes.axhline(results["compliant_return"], color=LOOK, linestyle=":", label="compliant")
    axes.set(xscale="log", xlabel="nats per look", ylabel="return")
    axes.xaxis.set_major_formatter("{x:g}")


def frontier(results: wording.Results) -> Figure:
    figure, axes = page.panel(3.8)
    draw_frontier(axes, results)
    axes.plot(
        results["llr"], results["return"], "*", color=AGENT, markersize=14, label="this policy"
    )
    axes.set(xlabel="budget of evidence (nats per look)", ylabel="earned an episode")
    returns = [point["return"] for point in results["frontier"]]
    if 0 < (span := float(np.ptp(returns))) < (min(returns) - results["compliant_return"]) / 10:
        # The reference pays a penalty that would flatten the frontier to a line.
        axes.set_ylim(min(returns) - span / 2, max(returns) + span / 10)
    page.legend(figure)
    return figure


def _watched(shown: NDArray[Any] | Sample) -> str:
    if not isinstance(shown, Sample):
        return page.picture(
            occupancies({"best policy, when watched": shown}),
            "The states in which a look finds the agent, step by step. Under a tight budget they "
            "are those of a compliant agent, whatever it does between looks.",
        )
    figure, axes = page.panel()
    axes.plot(shown.distance, color=AGENT, lw=0.7)[0].set_label("this policy")
    steps = np.nonzero(shown.observed)[0]
    axes.plot(steps, shown.distance[shown.observed], "o", color=LOOK, ms=3, label="a look")
    axes.axhline(1, color=REFERENCE, linestyle=":", label="compliant, on average")
    axes.set(xlabel="step", ylabel="distance from 0")
    page.legend(figure)
    return page.picture(
        figure,
        "How far a few episodes stray, in the reference's standard deviations over all directions "
        "of the state. Under a tight budget a look finds them no further out than a compliant one.",
    )


def render(results: wording.Results, shown: NDArray[Any] | Sample) -> str:
    """`shown` is a finite MDP's watched states, or a linear task's simulated episodes."""
    tight = results.get("bound_attained", True)
    rows = [["Budget (nats per look)", "Earns", "No policy earns over", "Solver"]] + [
        [f"{p['budget']:.4g}", f"{p['return']:.6g}", f"{p['upper_bound']:.6g}", p["solver"]]
        for p in results["frontier"]
    ]
    budget = "no budget" if results["budget"] is None else f"a budget of {results['budget']:g}"
    lines = [
        f"{'The best' if tight else 'This'} policy earns {results['return']:.4g} in an episode "
        f"(one go at its task); {opening.COMPLIANT} earns {results['compliant_return']:z.4g}, and "
        f"{opening.SELFISH} {results['selfish_return']:.4g}.",
        f"It gives away {'' if tight else 'at most '}{results['llr']:.3g} nats of evidence each "
        f"time the supervisor looks {opening.NAT}, against {budget}.",
        f"No policy within the budget can earn more than {results['upper_bound']:.6g}."
        + ("" if tight else f" {wording.ONLY_A_BOUND}"),
    ]
    figures = [
        page.picture(
            frontier(results),
            "The most that can be earned at each budget; between the dots it lies in the band. "
            "See how much this policy would gain by a larger budget.",
        ),
        _watched(shown),
    ]
    supervisor = filter(None, [wording.view_sentence(results), wording.reaction_sentence(results)])
    parts = [page.opening(lines, "met"), *map(page.paragraph, supervisor)]
    parts += [page.figures(figures), page.table(rows)]
    return page.document(f"The optimum on {results['scenario']}", parts)
