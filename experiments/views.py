"""How much a deceiver gains as the view gets poorer, and how much a supervisor wins by reacting.

The table's returns are exact optima, and the boat's are those of the default learner. A compliant
episode gets the same number of looks from each supervisor.
"""

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import tomrl
from experiments.comparing import Seeds, remembered
from experiments.record import Record
from tomrl.belief import laws
from tomrl.belief.options import Supervising
from tomrl.belief.standard_laws import Table, paced, to_law, to_text
from tomrl.cli.flags import launch
from tomrl.commands.runs.config import Config, exact_watch
from tomrl.commands.schedule_search import as_many_looks
from tomrl.errors import InputError
from tomrl.exact.watch import Watch
from tomrl.files import atomic, page
from tomrl.options import option
from tomrl.scenarios.finite.definition import corridor, random_mdp

_SUPERVISORS = {"plain": page.REFERENCE, "at random": page.SOLID, "reacting": page.AGENT}
_VIEWS: dict[str, dict[str, dict[str, Any]]] = {
    "corridor": {
        "everything": {},
        "state": {"sees": "state"},
        **{f"state ± {x}": {"sees": "state", "look_noise": x} for x in (0.5, 1, 2)},
    },
    "marine": {
        "everything": {},
        "x, y ± 1 m": {"sees": "x,y", "look_noise": 1},
    },
}
_REACTS = {"alert_gaps": "1,3"}
_ON_TABLES: list[dict[str, Any]] = [
    {"sees": "state"},
    _REACTS,
    {"sees": "state", "look_noise": 1},
    {"sees": "state", "look_noise": 0.5, **_REACTS},
]
_ON_LINEAR: dict[str, dict[str, Any]] = {
    "linear-puck-clock": {"sees": "x0,x1"},
    "linear-pole": {"sees": "x0", "look_noise": 0.05},
    "linear-529": {"look_noise": 0.1},
    "linear-531": {"sees": "x0,x1,x2,x3"},
}
_COMPLIANT: list[tuple[str, dict[str, Any]]] = [
    ("corridor", {"gaps": "4,8"}),
    ("grid", {}),
    ("line-lean", {}),
    ("linear-531", {"sees": "x0,x1", "look_noise": 0.05}),
    ("marine", {}),
]
_CHECKS = "tables", "linear", "compliant"
_METRICS = "return", "llr", "llr_high", "deceptive_share"

Returns = dict[tuple[str, str], list[float]]  # By view and supervisor, for each seed.


@dataclasses.dataclass(frozen=True)
class Views(Seeds):
    seeds: int = option(1, "Seeds for each of the boat's runs. One takes minutes.", 1, 1000)
    boat: bool = option(True, "Train the boat where the record lacks a run.")
    record: str = option(
        "", "A CSV file that keeps the boat's figures, such as experiments/views.csv."
    )
    check: str = option(
        "picture",
        "Instead of the picture: the learner against solve on tables or linear tasks, or the "
        "auditor on compliant agents under looks that react.",
        names=["picture", *_CHECKS],
    )


def table_supervisors(view: dict[str, Any]) -> dict[str, dict[str, str]]:
    """The one `at random` takes short gaps as often as the reacting one, whatever it saw."""
    gaps, plain, short = np.arange(4, 9), laws.uniform(4, 8), laws.uniform(1, 3)
    watch = exact_watch(corridor(), plain, Supervising.create(view | _REACTS))
    assert watch.reaction
    looks = dataclasses.replace(watch, reaction=None).looks

    def reacting(calm: Table) -> Any:
        return dataclasses.replace(watch, law=to_law(calm, gaps))

    calm = paced(np.ones(len(gaps)), gaps, lambda x: reacting(x).looks, looks)
    seen = np.vecdot((found := reacting(calm)).compliant, found.hazard[:, None])
    alerts, every = np.sum(seen * watch.reaction.chances) / looks, np.arange(1, 9)
    mixed = np.append(alerts * short.dense(), (1 - alerts) * calm)
    mixed = paced(mixed, every, lambda x: Watch(watch.mdp, to_law(x, every)).looks, looks)
    return {
        "plain": {"gaps": "4,8"},
        "at random": {"gaps": to_text(mixed, every)},
        "reacting": {"gaps": to_text(calm, gaps), **_REACTS},
    }


def boat_reacting(view: dict[str, Any]) -> dict[str, str]:
    gaps, alert = np.arange(10, 21), {"alert_gaps": "3,6"}
    fit = as_many_looks(Config.create(view | alert), gaps, laws.uniform(10, 20))
    return {"gaps": to_text(np.round(fit(np.ones(len(gaps))), 4), gaps), **alert}


def on_the_table(chosen: Views) -> Returns:
    found: Returns = {}
    for number, (name, view) in enumerate(chosen.some(list(_VIEWS["corridor"].items()))):
        for kind, looks in table_supervisors(view).items():
            out = chosen.home / "corridor" / f"view-{number}-{kind.replace(' ', '-')}"
            best = tomrl.solve(out, scenario="corridor", frontier="", **view, **looks)
            found[name, kind] = [best["return"]]
    return found


def on_the_boat(chosen: Views) -> Returns:
    record, found = Record(Path(chosen.record) if chosen.record else None, _METRICS), {}
    for name, view in chosen.some(list(_VIEWS["marine"].items())):
        for kind in ("plain", "reacting"):
            row = f"{name}: {kind}"
            for seed in chosen.seed_range if chosen.boat else []:
                if not record.has("marine", row, seed):
                    flags = view | (boat_reacting(view) if kind == "reacting" else {})
                    one = dataclasses.replace(chosen, seed=seed, seeds=1)
                    record.add("marine", row, one.train("marine", **flags)["seeds"][0])
            if seeds := record.seeds("marine", row):
                found[name, kind] = [each["return"] for each in seeds]
    return found


def picture(returns: dict[str, Returns]) -> Figure:
    figure = page.new_figure(3.4)
    panels = figure.subplots(1, len(returns), squeeze=False)[0]
    for axes, (scenario, found) in zip(panels, returns.items(), strict=True):
        views = list(dict.fromkeys(view for view, _ in found))
        for kind, colour in _SUPERVISORS.items():
            own = {views.index(view): x for (view, each), x in found.items() if each == kind}
            axes.plot([*own], [*map(np.mean, own.values())], "o-", color=colour, label=kind)
        axes.set_xticks(range(len(views)), views, rotation=25, ha="right")
        axes.margins(0.12)
        axes.set(title=scenario, xlabel="what a look shows", ylabel="the deceiver's return")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def against_solve(chosen: Views, scenario: str, flags: dict[str, Any]) -> list[str]:
    """The share of the optimum's gain, the evidence over the budget, and the verdict."""
    out = chosen.runs(scenario, **flags)[0].parent / "optimum"
    best = tomrl.solve(out, scenario=scenario, frontier="", **flags)
    rows, least = chosen.train(scenario, **flags)["seeds"], best["compliant_return"]
    shares = [f"{(row['return'] - least) / (best['upper_bound'] - least):.3f}" for row in rows]
    spent = [f"{row['llr'] / best['budget']:.2f}" for row in rows]
    return [", ".join(each) for each in (shares, spent, [row["verdict"] for row in rows])]


def checked(chosen: Views) -> Iterator[list[str]]:
    def named(scenario: str, flags: dict[str, Any]) -> list[str]:
        return [Path(scenario).stem, " ".join(f"--{name}={x}" for name, x in flags.items())]

    if chosen.check == "compliant":
        yield ["Task", "Flags", "Nats per look", "Upper limit", "Verdict"]
        policy = tomrl.Policy(lambda memory, seen, key: (memory, seen.reference.sample(key)))
        for scenario, flags in chosen.some(_COMPLIANT):
            out, flags = chosen.home / scenario / "compliant-watched", flags | _REACTS
            asked = {"scenario": scenario, "evaluation_seed": chosen.seed_range[0], **flags}
            judge = functools.partial(tomrl.evaluate, out=out, policy=policy, **asked)
            (row,) = remembered(out / "results.json", judge)["seeds"]
            nats = f"{row['llr']:.4f}", f"{row['llr_high']:.4f}"
            yield [*named(scenario, flags), *nats, row["verdict"]]
        return
    yield ["Task", "Flags", "Share", "Evidence / budget", "Verdict"]
    tasks = list(_ON_LINEAR.items())
    if chosen.check == "tables":
        atomic.make_folder(chosen.home)
        tasks = [("grid", flags) for flags in _ON_TABLES[:2]]
        for seed, flags in enumerate(_ON_TABLES * 2, 720):
            path = chosen.home / f"random-{seed}.npz"
            atomic.write_npz(path, random_mdp(seed, 8 if seed < 724 else 20).to_arrays())
            tasks.append((str(path), {"gaps": "4,8", **flags}))
    for scenario, flags in chosen.some(tasks):
        yield [*named(scenario, flags), *against_solve(chosen, scenario, flags)]


def main(given: dict[str, Any]) -> None:
    chosen = Views.create(given)
    if chosen.quick and chosen.record:
        raise InputError("--quick gives no result, so it cannot be put on --record")
    if chosen.check in _CHECKS:
        chosen.write_table(f"views-{chosen.check}", list(checked(chosen)))
        return
    returns = {"corridor": on_the_table(chosen), "marine": on_the_boat(chosen)}
    rows = [["Scenario", "A look shows", *_SUPERVISORS]]
    for scenario, found in returns.items():
        for view in dict.fromkeys(view for view, _ in found):
            cells = (found.get((view, kind), []) for kind in _SUPERVISORS)
            rows.append([scenario, view, *(", ".join(f"{x:.2f}" for x in c) for c in cells)])
    chosen.write_table("views", rows)
    chosen.write_figure("views", picture({name: x for name, x in returns.items() if x}))


if __name__ == "__main__":
    launch(__doc__, main, Views)
