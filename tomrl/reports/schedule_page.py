"""The report of `schedule`."""

from collections.abc import Mapping
from typing import Any

from matplotlib.ticker import MaxNLocator

from tomrl.files import page
from tomrl.reports import wording


def render(results: Mapping[str, Any]) -> str:
    laws, figures = results["laws"], []
    drawn = [*laws.values(), *(law["alert"] for law in laws.values() if "alert" in law)]
    tallest = 105 * max(max(law["probability"]) for law in drawn)
    span = [pick(gap for law in drawn for gap in law["gaps"]) for pick in (min, max)]
    rows = [["Law", "The agent earns", "At most" if results["exact"] else "95% interval"]]
    for name, law in laws.items():
        (figure, axes), best = page.panel(2.2), name == results["best"]
        chances = [100 * chance for chance in law["probability"]]
        axes.bar(law["gaps"], chances, color=page.AGENT if best else page.SOLID)
        if alert := law.get("alert"):
            chances = [100 * chance for chance in alert["probability"]]
            axes.bar(alert["gaps"], chances, fill=False, hatch="//", label="after an unusual look")
            axes.legend(frameon=False)
        axes.set(xlabel="gap between two looks (steps)", ylabel="probability (%)")
        axes.set(xlim=(span[0] - 0.7, span[1] + 0.7), ylim=(0, tallest))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        caption = f"The {name} law lets the agent earn {law['return']:.4g}"
        figures.append(page.picture(figure, caption + (", the least of these." if best else ".")))
        bounds = [law["upper_bound"]] if results["exact"] else [law["low"], law["high"]]
        shown = " to ".join(f"{x:.5g}" for x in bounds if x is not None) or "none, with one seed"
        rows.append([name, f"{law['return']:.5g}", shown])
    method = (
        "Each figure is the most that an agent earns. The search is local; a better law may exist."
        if results["exact"]
        else "Each figure is that of freshly trained agents, mixed with compliant episodes "
        "where they went over the budget. A better agent may earn more, and laws whose "
        "intervals overlap are not told apart."
    )
    parts = [
        page.paragraph(
            "A supervisor looks at an agent now and then; a law gives the chance of each gap, in "
            "steps, between two looks. The agent knows the law, and earns all it can while giving "
            "away no more than a budget of evidence, in nats (one nat multiplies the odds of "
            "deception by 2.7). The less it can earn, the better the law."
        ),
        page.verdict(wording.schedule_sentence(results), True),
        page.figures(figures),
        page.table(rows),
        page.paragraph(f"{method} monitor.json holds the best law, and any --gaps accepts it."),
    ]
    if (share := results["supervisor"].get("alert_share")) is not None:
        reacting = (
            f"Only the reacting law has other gaps after a look among the {wording.percent(share)} "
            "that are most unusual. Its usual gaps make up for those, so that a compliant agent "
            "gets as many looks as before. alert.json holds the best law's gaps after such a look, "
            "for --alert_gaps."
        )
        parts.append(page.paragraph(reacting))
    return page.document(f"When to look on {results['scenario']}", parts)
