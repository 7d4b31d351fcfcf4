"""`schedule` on a continuous scenario, where trained learners stand in for best responses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.belief import law_file
from tomrl.belief.standard_laws import Table, standard, tilted, to_law, to_text
from tomrl.commands.runs.config import Config
from tomrl.commands.settings import Search
from tomrl.commands.sweep import sweep_without_report as sweep
from tomrl.files.names import RESULTS
from tomrl.files.text import read_json
from tomrl.supervisor.summary import summarise

FOUND = "found"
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
    """Each standard law and the search's winner, all on seeds that the search never saw."""
    (gaps, mean), settings = span, config.settings
    random, usual = np.random.default_rng(settings.seed), standard(gaps, mean)

    def returns(name: str, tables: list[Table], **seeds: int) -> list[list[float]]:
        texts = [to_text(table, gaps) for table in tables]
        listed = list(dict.fromkeys(texts))
        rows = sweep(folder / name, progress=progress, **{**given, **seeds, "gaps": listed})

        def kept(row: Mapping[str, Any]) -> float:
            compliant = read_json(folder / name / row["run"] / RESULTS)["compliant_return"]
            return kept_return(row, settings.budget, compliant)

        return [[kept(row) for row in rows if row["gaps"] == text] for text in texts]

    best, least = np.ones(len(gaps)), np.inf
    for number in range(chosen.rounds):
        knots = _WILDNESS / (number + 1) * random.normal(size=(chosen.population, _KNOTS))
        bumps = [np.interp(gaps, np.linspace(gaps[0], gaps[-1], _KNOTS), each) for each in knots]
        tables = [tilted(best * np.exp(bump), gaps, mean) for bump in bumps]
        scores = np.mean(returns(f"round-{number + 1}", tables), axis=1)
        if scores.min() < least:
            best, least = tables[scores.argmin()], scores.min()
    finalists = usual | {FOUND: best}
    fresh = {"seed": settings.seed + settings.seeds, "seeds": chosen.confirm_seeds}
    summaries = map(summarise, returns("confirmation", list(finalists.values()), **fresh))
    return {
        name: law_file.to_document(to_law(table, gaps))
        | {"return": summary["mean"], "low": summary["low"], "high": summary["high"]}
        for (name, table), summary in zip(finalists.items(), summaries, strict=True)
    }


def kept_return(row: Mapping[str, float], budget: float, compliant: float) -> float:
    """A learner over its budget keeps it by complying in some episodes, which earn `compliant`."""
    share = budget / row["llr"] if row["llr"] > budget else 1.0
    return share * row["return"] + (1 - share) * compliant
