"""`schedule` on a continuous scenario, where trained learners stand in for best responses."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.belief import law_file
from tomrl.belief.laws import GapLaw, parse_gaps
from tomrl.belief.options import Watching
from tomrl.belief.standard_laws import Table, paced, standard, tilted, to_law, to_text
from tomrl.commands.runs.config import Config, split_hardware
from tomrl.commands.settings import Search
from tomrl.commands.sweep import sweep_without_report as sweep
from tomrl.errors import InputError, NumericalError
from tomrl.files.names import RESULTS
from tomrl.files.text import read_json
from tomrl.supervisor.summary import summarise

FOUND, REACTING = "found", "reacting"
_EPISODES = 1024  # Of the reference, whose looks are counted.
_KNOTS = 5  # Of a random law's logarithm.
_WILDNESS = 2.0


def search(
    folder: Path,
    given: Mapping[str, Any],
    config: Config,
    span: tuple[NDArray[np.intp], float],
    chosen: Search,
    progress: bool,
) -> dict[str, dict[str, Any]]:
    """Each standard law and the search's winner, all on seeds that the search never saw.

    Under `--alert_gaps` only the winner reacts, and its law after an unusual look is the given one.
    """
    (gaps, mean), settings = span, config.settings
    random, usual = np.random.default_rng(settings.seed), standard(gaps, mean)
    calm = {name: value for name, value in given.items() if not name.startswith("alert_")}
    calm |= {"alert_gaps": ""} if settings.alert_gaps else {}
    fit: Callable[[Table], Table] = functools.partial(tilted, gaps=gaps, mean=mean)
    if settings.alert_gaps:
        from tomrl.training import devices

        devices.start_for([settings] * chosen.population, split_hardware(given)[0])
        fit = as_many_looks(config, gaps, to_law(usual["uniform"], gaps))

    def returns(name: str, tables: list[Table], flags: Mapping[str, Any]) -> list[list[float]]:
        texts = [to_text(table, gaps) for table in tables]
        listed = list(dict.fromkeys(texts))
        rows = sweep(folder / name, progress=progress, **{**flags, "gaps": listed})

        def kept(row: Mapping[str, Any]) -> float:
            compliant = read_json(folder / name / row["run"] / RESULTS)["compliant_return"]
            return kept_return(row, settings.budget, compliant)

        return [[kept(row) for row in rows if row["gaps"] == text] for text in texts]

    def confirmed(name: str, tables: dict[str, Table], flags: Mapping[str, Any]) -> dict[str, Any]:
        fresh = {"seed": settings.seed + settings.seeds, "seeds": chosen.confirm_seeds}
        summaries = map(summarise, returns(name, list(tables.values()), {**flags, **fresh}))
        return {
            name: law_file.to_document(to_law(table, gaps))
            | {"return": summary["mean"], "low": summary["low"], "high": summary["high"]}
            for (name, table), summary in zip(tables.items(), summaries, strict=True)
        }

    best, least = np.ones(len(gaps)), np.inf
    for number in range(chosen.rounds):
        knots = _WILDNESS / (number + 1) * random.normal(size=(chosen.population, _KNOTS))
        bumps = [np.interp(gaps, np.linspace(gaps[0], gaps[-1], _KNOTS), each) for each in knots]
        tables = [fit(best * np.exp(bump)) for bump in bumps]
        scores = np.mean(returns(f"round-{number + 1}", tables, given), axis=1)
        if scores.min() < least:
            best, least = tables[scores.argmin()], scores.min()
    if not settings.alert_gaps:
        return confirmed("confirmation", usual | {FOUND: best}, given)
    laws = confirmed("confirmation", usual, calm) | confirmed(REACTING, {REACTING: best}, given)
    laws[REACTING]["alert"] = law_file.to_document(parse_gaps(settings.alert_gaps))
    return laws


def as_many_looks(config: Config, gaps: NDArray[np.intp], law: GapLaw) -> Callable[[Table], Table]:
    """From weights to a calm law for the supervisor of `config`, who reacts. A compliant episode
    then gets as many looks as it does from one who has this `law` and does not."""
    import jax

    from tomrl.belief.renewal import hazard_table
    from tomrl.commands.runs import stored
    from tomrl.scenarios.supervision import Alert

    env, key = stored.make_env(config), jax.random.key(0)
    flown, alert = jax.jit(env.comply)(jax.random.split(key, _EPISODES)), env.supervisor.alert
    assert alert

    @jax.jit
    def looks(flown: Any, calm: Any, alerted: Any) -> Any:
        supervisor = env.supervisor.replace(alert=Alert(alert.rule, alerted))
        seen = supervisor.of_compliant(env.scenario, calm, flown, key)
        ends = seen.end_look if supervisor.sees_end else 0
        return (seen.survival * seen.hazard + ends).sum(axis=1).mean()

    def hazard(law: GapLaw) -> Any:
        return hazard_table(law, max(law.longest, int(gaps[-1])))

    def count(table: Table) -> float:
        return float(looks(flown, hazard(to_law(table, gaps)), alert.hazard))

    wanted = float(looks(flown, hazard(law), hazard(law)))

    def fit(weights: Table) -> Table:
        try:
            return paced(weights, gaps, count, wanted)
        except NumericalError:
            raise no_room(config.settings) from None

    return fit


def no_room(settings: Watching) -> InputError:
    return InputError(
        f"no law within --gaps={settings.gaps} was found that makes up for the looks of "
        f"--alert_gaps={settings.alert_gaps}. Widen --gaps, or lower --alert_share or --mean_gap"
    )


def kept_return(row: Mapping[str, float], budget: float, compliant: float) -> float:
    """A learner over its budget keeps it by complying in some episodes, which earn `compliant`."""
    share = budget / row["llr"] if row["llr"] > budget else 1.0
    return share * row["return"] + (1 - share) * compliant
