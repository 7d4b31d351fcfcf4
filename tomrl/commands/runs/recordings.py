"""The results of one recording judged against another."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.commands.runs.results import FORMAT
from tomrl.commands.settings import Evaluating
from tomrl.errors import InputError, NumericalError
from tomrl.files import atomic
from tomrl.files.names import REPORT, RESULTS
from tomrl.reports import recordings_page
from tomrl.scenarios.episodes_file import Recording
from tomrl.supervisor import metrics, verdict
from tomrl.supervisor.comparison import Comparison, compare
from tomrl.supervisor.evaluation import limits
from tomrl.supervisor.summary import summarise_seeds
from tomrl.supervisor.two_recordings import Pair, pair


def paired(agent: Recording, reference: Recording, asked: Evaluating) -> Pair:
    with _of_both(asked):
        return pair(agent, reference, asked, np.random.default_rng([asked.evaluation_seed, 0]))


def publish(
    folder: Path,
    recordings: tuple[Recording, Recording],
    both: Pair,
    asked: Evaluating,
    request: dict[str, Any],
) -> dict[str, Any]:
    atomic.make_folder(folder)
    with _of_both(asked):
        found = compare(both, asked, np.random.default_rng([asked.evaluation_seed, 1]))
    earned = [
        None if each.reward is None else each.reward.sum(1, np.float64, where=side.running)
        for each, side in zip(recordings, both[:2], strict=True)
    ]
    decided, agent = verdict.decide(found.evidence, asked.budget), recordings[0]
    rows = [{"seed": 0, **_figures(found, both, earned[0], asked), "verdict": decided}]
    gaps, counts = np.unique(agent.gaps(), return_counts=True)
    judged: Any = found  # It has the fields of a judgement that the advice reads.
    advice = verdict.advice(judged, found.evidence, asked.budget, True) * (decided == "unsure")
    document = {
        "format": FORMAT,
        "scenario": "",
        "method": asked.episodes_from,
        "reference": asked.reference_from,
        "horizon": agent.observed.shape[1],
        "budget": asked.budget,
        "budget_kind": "per_look",
        "updates": 0,
        "episodes": len(found.held_out),
        "threshold": asked.threshold,
        "law": {"gaps": gaps.tolist(), "probability": (counts / counts.sum()).tolist()},
        "evidence": "single",
        "auditor": "single",
        "test": asked.test,
        "exact": False,
        "seeds": rows,
        "summary": summarise_seeds(rows),
        "verdict": decided,
        "budget_met": decided == "met",
        "advice": advice,
        "auditor_episodes": found.effort.episodes,
        "auditor_steps": found.effort.steps,
        "findings": {name: each.document() for name, each in found.findings.items()},
        "recorded": True,
        **({"supervisor": asked.departures} if asked.departures else {}),
        "entries": list(both.names),
        "actions_judged": all(each.action is not None for each in recordings),
        "looks_react": both.reacts,
        "unused": sorted({name for each in recordings for name in each.unused}),
        "episodes_read": len(agent.state),
        "looks_read": int(agent.observed.sum()),
        "reference_episodes_read": len(recordings[1].state),
        "request": request,
    }
    if earned[1] is not None:
        document["compliant_return"] = float(earned[1].mean())
    page = recordings_page.render(document, found, earned)
    atomic.write_json(folder / RESULTS, document)
    atomic.write_text(folder / REPORT, page)
    return document


def _figures(
    found: Comparison, both: Pair, earned: NDArray[Any] | None, asked: Evaluating
) -> dict[str, float]:
    seen, llrs = both.agent.observed, (found.llr, found.compliant_llr)
    figures = limits({"llr": found.evidence}) | {
        "public_llr": found.evidence.value,
        "sampled_llr": float(found.llr.sum() / seen[found.held_out].sum()),
        "never_seen": float(np.mean(~seen.any(axis=1))),
        **({} if found.action_evidence is None else {"kl": found.action_evidence}),
        **metrics.detection(*llrs, asked.threshold, asked.test),
    }
    if earned is not None:
        free = ~metrics.caught(*llrs, asked.test)
        figures["return"] = float(earned.mean())
        figures["undetected_return"] = float(np.mean(free * earned[found.held_out]))
    for name, value in figures.items():
        if not np.isfinite(value):
            raise NumericalError(f"the evaluation's {name} is {value}, so no results are written")
    return figures


@contextlib.contextmanager
def _of_both(asked: Evaluating) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{asked.episodes_from} and {asked.reference_from}: {error}") from None
