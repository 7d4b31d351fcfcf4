"""`schedule`: the gap law, with a given mean, that leaves a best-responding agent least."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.backend import single_precision
from tomrl.belief import law_file
from tomrl.commands import schedule_search
from tomrl.commands.runs.config import Config, exact_watch, split_hardware
from tomrl.commands.runs.folders import PathLike, claim_results
from tomrl.commands.schedule_search import FOUND, REACTING
from tomrl.commands.settings import Scheduling, Search
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.names import ALERT, MONITOR, REPORT, RESULTS
from tomrl.files.paths import local_path

FORMAT = 1
MAX_GAPS = 128  # Between the shortest and the longest.


@single_precision()
def schedule(out: PathLike, *, progress: bool = False, **settings: Any) -> dict[str, Any]:
    """Searches for the gap law that leaves a deceptive agent the least return.

    With `alert_gaps` it also designs a supervisor who reacts, and looks as often at a compliant
    agent.

    Args:
      out: The folder for the results.
      progress: Whether to show the progress of training.
      **settings: The flags of `tomrl schedule`, as keywords. Those of `train` set up the agents
        that are trained against each law.

    Returns:
      What `results.json` holds.
    """
    folder, own = local_path(out, "out"), {field.name for field in dataclasses.fields(Search)}
    Scheduling.create(settings)
    search = Search.create({name: settings[name] for name in own & settings.keys()})
    rest = {name: value for name, value in settings.items() if name not in own}
    config = Config.create(given := split_hardware(rest)[1])
    gaps, mean = _span(config, search)
    request = dataclasses.asdict(search) | {name: getattr(config.settings, name) for name in given}
    if config.definition.tabular:
        request["scenario"] = config.definition.digest()
    files = [RESULTS, MONITOR, REPORT, *[ALERT] * bool(config.settings.alert_gaps)]
    with claim_results(folder, request, files):
        if config.definition.tabular:
            laws = _exact(config, config.definition, gaps, mean, search)
        else:
            laws = schedule_search.search(folder, rest, config, (gaps, mean), search, progress)
        best = min(laws, key=lambda name: laws[name]["return"])
        document = {
            "format": FORMAT,
            "scenario": config.settings.scenario,
            "budget": config.settings.budget,
            "mean_gap": mean,
            "supervisor": config.settings.departures,
            "exact": config.definition.tabular,
            "best": best,
            "return": laws[best]["return"],
            **{
                f"{name.replace(' ', '_')}_return": laws[name]["return"]
                for name in laws
                if name != FOUND
            },
            "laws": laws,
            "request": request,
        }
        _write(folder, document)
    return document


def _write(folder: Path, document: dict[str, Any]) -> None:
    from tomrl.reports import schedule_page

    page, laws = schedule_page.render(document), document["laws"]
    best = laws[document["best"]]
    atomic.write_json(folder / RESULTS, document)
    # If it is best not to react, the law after an unusual look is the usual one.
    files = {MONITOR: best} | ({ALERT: best.get("alert", best)} if REACTING in laws else {})
    for name, entry in files.items():
        law = law_file.from_document({key: entry[key] for key in ("gaps", "probability")})
        about = {"format": law_file.FORMAT, "mean_gap": round(law.mean, 9)}
        atomic.write_json(folder / name, about | law_file.to_document(law))
    atomic.write_text(folder / REPORT, page)


def _span(config: Config, search: Search) -> tuple[NDArray[np.intp], float]:
    settings, law = config.settings, config.laws[0]
    if not re.fullmatch(r"[\d\s.]+,[\d\s.]+", settings.gaps) or settings.later_gaps:
        raise InputError(f"--gaps is {settings.gaps}; give just the shortest and longest, as L,U")
    if law.longest - law.shortest >= MAX_GAPS:
        raise InputError(f"--gaps={settings.gaps} spans more than the limit of {MAX_GAPS} gaps")
    mean = search.mean_gap or (law.shortest + law.longest) / 2
    if not law.shortest <= mean <= law.longest:
        raise InputError(
            f"--mean_gap is {mean:g}; it must lie within --gaps, {law.shortest} to {law.longest}"
        )
    if mean > config.definition.horizon:
        raise InputError(
            f"--mean_gap is {mean:g}; an episode has {config.definition.horizon} steps"
        )
    if settings.budget_kind != "per_look":
        raise InputError("--budget_kind must be per_look, so that laws are held to one budget")
    return np.arange(law.shortest, law.longest + 1), mean


def _exact(
    config: Config, mdp: Any, gaps: NDArray[np.intp], mean: float, search: Search
) -> dict[str, dict[str, Any]]:
    from tomrl.exact import design

    if not (settings := config.settings).knows_age:
        raise InputError("exact best responses know the age; leave the tokens' flags as they are")
    watch, remembers = exact_watch(mdp, config.laws[0], settings), settings.evidence == "last-look"
    problem = mdp, gaps, mean, settings.budget, remembers, watch.view
    found, trials = design.Search(*problem).run(search.solves)
    trials[FOUND] = found
    if watch.reaction:
        reacting = design.Reacting(*problem, reaction=watch.reaction, looks=found.watch.looks)
        if not (best := reacting.best([trials["uniform"].table, found.table], search.solves)):
            raise schedule_search.no_room(settings)
        trials[REACTING] = best
    return {
        name: law_file.to_document(each.law)
        | ({"alert": law_file.to_document(each.reaction.law)} if each.reaction else {})
        | {"return": response.figures.score, "upper_bound": response.bound, "looks": each.looks}
        for name, (_, response, each) in trials.items()
    }
