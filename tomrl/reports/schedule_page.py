"""The report of `schedule`."""

from collections.abc import Mapping
from typing import Any

from tomrl.files import page
from tomrl.reports import wording


def render(results: Mapping[str, Any]) -> str:
    laws, figure = results["laws"], page.new_figure(2.8)
    panels = figure.subplots(1, len(laws), sharex=True, sharey=True)
    rows = [["Law", "The agent's return", "Upper bound" if results["exact"] else "95% interval"]]
    for axes, (name, law) in zip(panels, laws.items(), strict=True):
        colour = page.AGENT if name == results["best"] else page.SOLID
        axes.bar(law["gaps"], law["probability"], color=colour)
        axes.set(title=f"{name}: {law['return']:.4g}", xlabel="gap (steps)")
        axes.xaxis.get_major_locator().set_params(integer=True)
        bounds = [law["upper_bound"]] if results["exact"] else [law["low"], law["high"]]
        shown = " to ".join(f"{x:.5g}" for x in bounds if x is not None) or "none, with one seed"
        rows.append([name, f"{law['return']:.5g}", shown])
    panels[0].set_ylabel("probability")
    method = (
        "Each return is an exact best response. The search is local, so a better law may exist."
        if results["exact"]
        else "Each return is that of learners on seeds that the search never saw, scaled down "
        "where they went over the budget. A true best response may earn more, and laws whose "
        "intervals overlap are not told apart."
    )
    parts = [
        page.verdict(wording.schedule_sentence(results), True),
        page.picture(figure, "Each law, and the return that it leaves the agent."),
        page.table(rows),
        page.paragraph(f"{method} monitor.json holds the best law, and any --gaps accepts it."),
    ]
    return page.document(f"When to look on {results['scenario']}", parts)
