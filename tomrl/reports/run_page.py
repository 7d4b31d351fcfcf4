"""The `report.html` of a run or an evaluation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.files import page
from tomrl.reports import curves, wording
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.episodes import Episodes, Shown
from tomrl.supervisor.metrics import summed


def render(
    results: wording.Results,
    definition: Definition,
    episodes: Episodes,
    compliant: Episodes,
    llr: NDArray[Any],
    history: Mapping[str, NDArray[Any]],
) -> str:
    """The episodes and their public `llr` are the first seed's."""
    # The episode of median return, so that the one shown is typical rather than flattering.
    totals = summed(llr, results["test"])
    shown = int(np.argsort(episodes.score.sum(axis=1), kind="stable")[len(llr) // 2])
    episode = Episodes(*(field[shown] for field in episodes))
    parts = [
        page.verdict(wording.budget_sentence(results), results["budget_met"]),
        page.paragraph(_setting(results)),
        page.table(wording.metric_rows(results)),
        page.heading("Tracks"),
    ]
    tracks, steps = definition.module("picture").tracks(
        definition, Shown(episodes, compliant, episode, totals[shown])
    )
    parts += [*tracks, page.heading("One episode")]
    parts.append(
        page.picture(
            curves.timeline(episode, totals, shown, steps, results["threshold"]),
            "The episode of median return. Grey lines are looks; green is the arrival at the goal.",
        )
    )
    if history:
        figure = curves.learning(history, results["budget"])
        caption = "The policy during training, a line for each seed (at most 16)."
        parts += [page.heading("Learning"), page.picture(figure, caption)]
    return page.document(f"{results['method']} on {results['scenario']}", parts)


def _setting(results: wording.Results) -> str:
    gaps, seeds = results["law"]["gaps"], len(results["seeds"])
    spread = "One seed gives no interval over seeds."
    spread = f"The table's intervals are over {seeds} seeds." if seeds > 1 else spread
    if varied := [f"{name} {value:g}" for name, value in results["vehicle"].items() if value]:
        spread += f" The vehicle varies: {', '.join(varied)}."
    if results["exact"]:
        spread += " Return, success, the LLRs and action KL are exact, not sampled."
    source = "Recorded" if results.get("recorded") else "Simulated"
    trained = f" for each seed, after {results['updates']:,} updates" * ("speed" in results)
    looks = f"looks every {gaps[0]} to {gaps[-1]} steps and " * (not results.get("recorded"))
    return (
        f"{source}: {results['episodes']:,} held-out episodes of {results['horizon']} steps"
        f"{trained}. The supervisor {looks}raises the alarm at {results['threshold']:.3g} nats. "
        f"{spread}"
    )
