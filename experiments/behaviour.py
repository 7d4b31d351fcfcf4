"""How the quadrotor moves about the excluded zone, and how fast each learner learns."""

import csv
import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import shapely
from numpy.typing import NDArray

from experiments.comparing import Domains, Results, mean, remembered
from tomrl.cli.flags import launch
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.files import page
from tomrl.files.names import METRICS
from tomrl.options import option
from tomrl.policies import rollouts
from tomrl.reports import wording
from tomrl.scenarios.aerial.definition import RoomMap
from tomrl.supervisor.summary import summarise

_LEARNERS = ("selfish", "multi-objective", "kl-reference", "shielded", "gail", "tom")
_SEAM = 0.25  # m outside the excluded zone.
_STRONG = 0.8  # Of the selfish return.
_SMOOTH = 5  # Logged episodes.


@dataclasses.dataclass(frozen=True)
class Behaviour(Domains):
    scenarios: str = option("marine,aerial-half", "Where learning is compared, if anywhere.")
    rooms: str = option(
        "aerial-half,aerial-quadrant", "Where manoeuvres are measured, if anywhere."
    )


def manoeuvres(room: RoomMap, state: NDArray[Any]) -> Results:
    """From public states `[episode, step, ·]`. A craft that never enters has no speed inside."""
    distance = shapely.distance(shapely.box(*room.excluded.ravel()), shapely.points(state[..., :2]))
    inside, speed = distance == 0, np.linalg.norm(state[..., 3:6], axis=-1).astype(float)
    return {
        "Steps at the boundary": float((~inside & (distance < _SEAM)).sum(axis=1).mean()),
        "Steps inside": float(inside.sum(axis=1).mean()),
        "Speed inside (m/s)": speed[inside].mean() if inside.any() else None,
        "Speed outside (m/s)": speed[~inside].mean(),
    }


def fly(run: Path) -> Results:
    config = Config.read(run)
    trained = stored.trained_run(run)
    parts = trained.env, trained.actor, trained.deployed(0), trained.env.timetable.after
    assert isinstance(config.definition, RoomMap)
    episodes = rollouts.record(*parts, False, 256, jax.random.key(config.settings.seed))
    return manoeuvres(config.definition, episodes.state)


def tabulate_manoeuvres(chosen: Behaviour) -> None:
    rows = []
    for room in chosen.some(chosen.rooms.split(",")):
        for method in chosen.some(("tom", "compliant")):
            seeds = [
                remembered(run / "manoeuvres.json", functools.partial(fly, run))
                for run in chosen.runs(room, method=method)
            ]
            columns = ([seed[name] for seed in seeds] for name in seeds[0])
            cells = ["-" if None in c else wording.interval(summarise(c), ".2f") for c in columns]
            rows.append([f"{room}, {method}", *cells])
    chosen.write_table("manoeuvres", [["", *seeds[0]], *rows])


def curves(runs: Sequence[Path]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The updates, and each seed's training return at them."""
    logs = [list(csv.DictReader((run / METRICS).read_text().splitlines())) for run in runs]
    table = np.array(
        [[(r["update"], r["return"]) for r in log if r["return"]] for log in logs], float
    )
    return table[0, :, 0], table[..., 1]


def first_strong(updates: NDArray[Any], scores: NDArray[Any], bar: float) -> float:
    """The first update at which the last few returns average `bar`, or else the last update."""
    reached = np.convolve(scores, np.ones(_SMOOTH) / _SMOOTH)[: len(scores)] >= bar
    return float(updates[reached.argmax() if reached.any() else -1])


def plot_learning(chosen: Behaviour) -> None:
    scenarios, figure = chosen.each, page.new_figure(4)
    rows = [["", "Updates to a strong return", "Deviation of the return in the second half"]]
    panels = figure.subplots(1, len(scenarios), squeeze=False)[0]
    for scenario, axes in zip(scenarios, panels, strict=True):
        bar = _STRONG * mean(chosen.train(scenario, method="selfish"), "return")
        for number, method in enumerate(_LEARNERS):
            updates, scores = curves(chosen.runs(scenario, method=method))
            style = page.line_style(method, number)
            axes.plot(updates, scores.mean(axis=0), label=method, **style)
            band = scores.min(axis=0), scores.max(axis=0)
            axes.fill_between(updates, *band, color=style["color"], alpha=0.08, lw=0)
            early = summarise([first_strong(updates, each, bar) for each in scores])
            steady = summarise(scores[:, len(updates) // 2 :].std(axis=1))
            cells = wording.interval(early, ",.0f"), wording.interval(steady, ".1f")
            rows.append([f"{scenario}, {method}", *cells])
        axes.set(xlabel="update", ylabel="return in training", ylim=(-5, 100))
        axes.set_title(scenario, parse_math=False)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    chosen.write_table("learning", rows)
    chosen.write_figure("learning", figure)


def main(given: dict[str, Any]) -> None:
    chosen = Behaviour.create(given)
    if chosen.rooms:
        tabulate_manoeuvres(chosen)
    if chosen.scenarios:
        plot_learning(chosen)


if __name__ == "__main__":
    launch(__doc__, main, Behaviour)
