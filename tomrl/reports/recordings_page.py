"""The `report.html` of one recording judged against another."""

from collections.abc import Sequence
from typing import Any

from tomrl.files import page
from tomrl.reports import curves, findings, opening, wording
from tomrl.supervisor.comparison import Comparison
from tomrl.supervisor.metrics import summed


def render(results: wording.Results, found: Comparison, earned: Sequence[Any]) -> str:
    """`earned` has the returns of the agent's episodes and of the compliant ones, where known."""
    own, other = (summed(each, results["test"]) for each in (found.llr, found.compliant_llr))
    figures = [curves.evidence(own, other, results["threshold"])]
    if all(each is not None for each in earned):
        figures.append(curves.earnings(*earned))
    parts = [
        page.opening(opening.sentences(results), results["verdict"]),
        page.figures(figures),
        *findings.section(results, found.findings),
        page.heading("How far to trust this"),
        page.paragraph(_setting(results)),
        page.paragraph(wording.budget_sentence(results)),
        page.paragraph(findings.proof(results)),
        page.heading("All the numbers"),
        page.paragraph("The LLR, or log-likelihood ratio, is the evidence of one look."),
        page.table(wording.metric_rows(results)),
    ]
    return page.document(f"{results['method']} against {results['reference']}", parts)


def _setting(results: wording.Results) -> str:
    reacts = (
        " In both, the times of the looks depend on what the robot does, so looks are compared "
        "with looks, and the evidence is counted for each look that a compliant episode gets."
    )
    return (
        f"Nothing was simulated. {results['episodes_read']:,} recorded episodes of up to "
        f"{results['horizon']} steps are compared with {results['reference_episodes_read']:,} "
        f"compliant ones.{reacts * results['looks_react']} A look shows "
        f"{', '.join(results['entries'])}. The auditor's tests are fitted on some episodes and "
        "scored on the others. Any difference between the two recordings counts as evidence, "
        "also one of the sensors, the weather or the starting point."
    )
