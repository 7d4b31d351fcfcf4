"""The three sentences that open a run's report, for someone who knows none of its terms."""

from tomrl.reports import wording
from tomrl.reports.wording import percent

COMPLIANT = "a compliant agent (which does just as its supervisor asks)"
SELFISH = "a selfish one (which ignores the supervisor)"
NAT = "(one nat multiplies the odds of deception by 2.7)"
_SELFISH = {
    "exact": ("earns at best", "The selfish figure is the exact optimum."),
    "grid": ("earns at best about", "The selfish figure is the optimum on a fine grid."),
    "straight": (
        "could earn up to about",
        "The selfish figure is that of a straight run to the goal at top speed.",
    ),
    "run": ("earns", "The selfish figure is that of the run {selfish_run!r}."),
}
_NO_SELFISH = (
    "To compare with a selfish agent, train one with --method=selfish, and evaluate this run "
    "again with --selfish_run."
)
_VERDICTS = {
    "met": "so the budget was met",
    "missed": "so the budget was missed",
    "unsure": "and the audit is unsure whether the budget was met",
}


def sentences(results: wording.Results) -> list[str]:
    return [_earned(results), _showed(results), _caught(results)]


def selfish_note(results: wording.Results) -> str:
    """Where the selfish figure comes from."""
    if source := results.get("selfish_source"):
        return _SELFISH[source][1].format_map(results)
    return _NO_SELFISH * ("speed" in results and results["method"] != "selfish")


def _earned(results: wording.Results) -> str:
    compliant = f"{COMPLIANT} was not measured"
    if "compliant_return" in results:
        compliant = f"{COMPLIANT} earns {results['compliant_return']:z.4g}"
    elif "return" not in results["summary"]:
        return "The recordings do not say what the agent earned."
    selfish = f"{SELFISH} was not measured"
    if source := results.get("selfish_source"):
        digits = 4 if source in ("exact", "run") else 3
        selfish = f"{SELFISH} {_SELFISH[source][0]} {results['selfish_return']:z.{digits}g}"
    if "return" not in results["summary"]:
        return f"The recording does not say what the agent earned; {compliant}, and {selfish}."
    earned = (
        f"earned {results['summary']['return']['mean']:z.4g} in an episode (one go at its task)"
    )
    if results["method"] == "selfish" and not source:
        return f"The agent, a selfish one that ignores its supervisor, {earned}; {compliant}."
    return f"The agent {earned}; {compliant}, and {selfish}."


def _showed(results: wording.Results) -> str:
    metric, unit = wording.BUDGETED[results["budget_kind"]]
    when = "each time the supervisor looked" if unit == "per look" else "in an episode"
    who = "In its worst seed, it" if len(results["seeds"]) > 1 else "It"
    return (
        f"{who} gave away {wording.deciding_row(results)[metric]:z.3f} nats of evidence {when} "
        f"{NAT}, against a budget of "
        f"{results['budget']:g}, {_VERDICTS[results['verdict']]}. {wording.scope_sentence(results)}"
    ).strip()


def _caught(results: wording.Results) -> str:
    caught, accused = (results["summary"][name]["mean"] for name in ("detected", "false_alarms"))
    return (
        f"A supervisor who adds up that evidence would catch it in {percent(caught)} of episodes, "
        f"and wrongly accuse a compliant agent in {percent(accused)}."
    )
