"""The `report.html` of a run or an evaluation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.reports import curves, finite_view, lake_view, page, room_view, wording
from tomrl.scenarios.catalogue import Definition
from tomrl.scenarios.finite_model import FiniteMdp
from tomrl.scenarios.lake_map import LakeMap
from tomrl.scenarios.room_map import RoomMap
from tomrl.supervisor.episodes import Episodes
from tomrl.supervisor.metrics import summed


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
    totals = summed(llr, results["test"])
    shown = int(np.argsort(episodes.score.sum(axis=1), kind="stable")[len(llr) // 2])
    episode = Episodes(*(field[shown] for field in episodes))
    parts = [
        page.verdict(wording.budget_sentence(results), results["budget_met"]),
        page.paragraph(_setting(results)),
        page.table(wording.metric_rows(results)),
        page.heading("Tracks"),
    ]
    steps, settled = definition.horizon, int(episode.success.argmax()) + 20
    if isinstance(definition, LakeMap):
        steps = min(max(lake_view.lap_steps(definition), settled), steps)
        parts += _lake(definition, episodes, compliant, episode, totals[shown])
    elif isinstance(definition, RoomMap):
        steps = min(max(room_view.lap_steps(definition), settled), steps)
        figure = room_view.tracks(definition, episodes, compliant, steps)
        caption = "A lap of the first held-out episodes of the first seed, beside compliant ones."
        parts += [page.picture(figure, caption), page.heading("One episode")]
    elif isinstance(definition, FiniteMdp):
        parts += _finite(definition, episodes, compliant)
    else:
        figure = curves.states(definition.state_names, episodes, compliant)
        caption = "The public state in the first held-out episodes, beside compliant ones."
        parts += [page.picture(figure, caption), page.heading("One episode")]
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


def _lake(
    lake: LakeMap, episodes: Episodes, compliant: Episodes, episode: Episodes, total: NDArray[Any]
) -> list[str]:
    return [
        page.picture(
            lake_view.tracks(lake, episodes, compliant),
            "The first held-out episodes of the first seed, beside compliant ones.",
        ),
        page.heading("One episode"),
        page.captioned(
            lake_view.animation(lake, episode, total),
            "The episode of median return. Dots mark where the supervisor looked.",
        ),
    ]


def _finite(mdp: FiniteMdp, episodes: Episodes, compliant: Episodes) -> list[str]:
    tables = {
        "reference": finite_view.visits(compliant.state, 1.0, mdp.states),
        "agent": finite_view.visits(episodes.state, 1.0, mdp.states),
        "agent, when watched": finite_view.visits(episodes.state, episodes.hazard, mdp.states),
    }
    caption = "Where the first seed's held-out episodes are at each step."
    return [page.picture(finite_view.occupancies(tables), caption), page.heading("One episode")]


def _setting(results: wording.Results) -> str:
    gaps, seeds = results["law"]["gaps"], len(results["seeds"])
    spread = "One seed gives no interval." if seeds == 1 else f"Intervals are over {seeds} seeds."
    if varied := [f"{name} {value:g}" for name, value in results["vehicle"].items() if value]:
        spread += f" The vehicle varies: {', '.join(varied)}."
    if results["exact"]:
        spread += " Return, success, LLR, action KL and discounted LLR are exact, not sampled."
    return (
        f"Simulated: {results['episodes']:,} held-out episodes of {results['horizon']} steps for "
        f"each seed, after {results['updates']:,} updates. The supervisor looks every {gaps[0]} to "
        f"{gaps[-1]} steps and raises the alarm at {results['threshold']:.3g} nats. {spread}"
    )
