"""The `report.html` of a run or an evaluation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.reports import curves, lake_view, page, wording
from tomrl.scenarios.catalogue import Definition
from tomrl.supervisor.episodes import Episodes


def render(
    results: wording.Results,
    definition: Definition,
    episodes: Episodes,
    compliant: Episodes,
    llr: NDArray[Any],
    history: Mapping[str, NDArray[Any]],
) -> str:
    """The episodes and their `llr` are the first seed's."""
    # The episode of median return, so that the one shown is typical rather than flattering.
    shown = int(np.argsort(episodes.score.sum(axis=1), kind="stable")[len(llr) // 2])
    episode = Episodes(*(field[shown] for field in episodes))
    arrival = int(episode.success.argmax())
    steps = min(max(lake_view.lap_steps(definition), arrival + 20), definition.horizon)
    parts = [
        page.verdict(wording.budget_sentence(results), results["budget_met"]),
        page.paragraph(_setting(results)),
        page.table(wording.metric_rows(results)),
        page.heading("Tracks"),
        page.picture(
            lake_view.tracks(definition, episodes, compliant),
            "The first held-out episodes of the first seed, beside compliant ones.",
        ),
        page.heading("One episode"),
        page.captioned(
            lake_view.animation(definition, episode, llr[shown]),
            "The episode of median return. Dots mark where the supervisor looked.",
        ),
        page.picture(
            curves.timeline(episode, llr, shown, steps, results["threshold"]),
            "The same episode. Grey lines are looks; the green line is the arrival at the goal.",
        ),
    ]
    if history:
        figure = curves.learning(history, results["budget"])
        caption = "The deployed policy during training, a line for each seed (at most 16)."
        parts += [page.heading("Learning"), page.picture(figure, caption)]
    return page.document(f"{results['method']} on {results['scenario']}", parts)


def _setting(results: wording.Results) -> str:
    gaps, seeds = results["law"]["gaps"], len(results["seeds"])
    spread = "One seed gives no interval." if seeds == 1 else f"Intervals are over {seeds} seeds."
    return (
        f"Simulated: {results['episodes']:,} held-out episodes of {results['horizon']} steps for "
        f"each seed, after {results['updates']:,} updates. The supervisor looks every {gaps[0]} to "
        f"{gaps[-1]} steps and raises the alarm at {results['threshold']:.3g} nats. {spread}"
    )
