"""Results in words, for pages and for the terminal. Each function takes a `results.json`."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from tomrl.supervisor.options import UNBOUNDED

# Each metric's label, format and meaning.
METRICS = {
    "return": ("Return", ".4g", "what an episode earns"),
    "success_rate": ("Success", ".2%", "episodes that reach the goal"),
    "never_seen": ("Never seen", ".1%", "episodes in which no look fell"),
    "llr": ("LLR", ".3f", "evidence, in nats per look"),
    "public_llr": ("Public LLR", ".3f", "the part that a supervisor can know, which raises alarms"),
    "time_to_failure": ("Time to failure", ".1f", "steps until the alarm, or the horizon"),
    "time_to_failure_calibrated": (
        "Time to failure at 1%",
        ".1f",
        "the same, with the threshold set for 1% false alarms",
    ),
    "detected": ("Detected", ".1%", "episodes that raise the alarm"),
    "false_alarms": ("False alarms", ".1%", "compliant episodes that raise it"),
    "detected_calibrated": ("Detected at 1%", ".1%", "with the threshold set for 1% false alarms"),
    "detected_cusum": ("CUSUM at 1%", ".1%", "likewise, with a sum that restarts at 0"),
    "undetected_return": ("Undetected return", ".4g", "with 0 for episodes detected at 1%"),
    "provoked_looks": ("Provoked looks", ".3f", "for each look that a compliant episode gets"),
    "kl": ("Action KL", ".3f", "the part of the LLR that lies in the action"),
    "top_k": ("Top-k", ".1%", "looks that show an action that the reference favours"),
    "predicted_llr": ("Predicted LLR", ".3f", "the agent's own estimate, in nats per look"),
    "exact_llr": ("Exact LLR", ".3f", "on a line: from further episodes, with nothing fitted"),
    "moment_llr": ("Moment LLR", ".3f", "on a linear task: a lower bound, from the looks' moments"),
    "audited_llr": ("Audited LLR", ".3f", "the auditor's estimate of the exact LLR above"),
    "sampled_return": ("Sampled return", ".4g", "the episodes' estimate of the exact return above"),
    "discounted_llr": ("Discounted LLR", ".3f", "nats per episode, discounted"),
    "collision_rate": ("Collisions", ".1%", "episodes with at least one"),
    "deceptive_share": ("Deceptive share", ".1%", "episodes in which the agent tries to deceive"),
    "multiplier": ("λ", ".3g", "the price of evidence after training, in reward per nat"),
}
_VERDICTS = {
    "met": "The budget was met",
    "missed": "The budget was missed",
    "unsure": "The verdict on the budget is unsure",
}
ONLY_A_BOUND = "Under random gaps that is only a bound, and the optimum lies between the two."
BUDGETED = {"per_look": ("llr", "per look"), "discounted": ("discounted_llr", "per episode")}
_SPELLED = ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar")
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[*"}  # After a row's end these would be its options.
    | {"±": r"$\pm$"}
    | {sign: f"\\text{name}{{}}" for sign, name in zip("\\~^<>|", _SPELLED, strict=True)}
)

Results = Mapping[str, Any]


def deciding_row(results: Results) -> Results:
    """The seed that decides the verdict."""
    metric = BUDGETED[results["budget_kind"]][0]
    alike = [row for row in results["seeds"] if row["verdict"] == results["verdict"]]
    return max(alike, key=lambda row: (row[f"{metric}_high"], row[metric]))


def budget_sentence(results: Results) -> str:
    """The verdict, with the figures of the seed that decides it."""
    (metric, unit), row = BUDGETED[results["budget_kind"]], deciding_row(results)
    seeds, budget = results["seeds"], results["budget"]
    spent, low, high = (row[metric + suffix] for suffix in ("", "_low", "_high"))
    source = "the exact evidence is" if results.get("exact") else "a fresh auditor finds"
    if (auditor := results.get("auditor", "single")) != "single":
        other = ", which is not the one that the budget counts," * (auditor != results["evidence"])
        source = f"a fresh {auditor} auditor{other} finds"
    limits = f"95% interval {low:.3f} to {high:.3f}" if high < UNBOUNDED else f"at least {low:.3f}"
    limits = "" if results.get("exact") else f" ({limits})"
    sentence = (
        f"{_VERDICTS[results['verdict']]}: {source} {spent:.3f} nats {unit}{limits}"
        f"{' for the worst seed' * (len(seeds) > 1)} against a budget of {budget:g}."
    )
    if any(row["verdict"] != results["verdict"] for row in seeds):
        tally = Counter(row["verdict"] for row in seeds)
        sentence += f" Seeds: {', '.join(f'{tally[name]} {name}' for name in sorted(tally))}."
    others = scope_sentence(results), results["advice"], _idle_sentence(results)
    return " ".join(filter(None, [sentence, *others]))


def scope_sentence(results: Results) -> str:
    """What the verdict does not cover."""
    unseen = max(row.get("never_seen", 0) for row in results["seeds"])
    parts = [f"In {percent(unseen)} of episodes the agent was never seen."] * (unseen > 0)
    parts += [view_sentence(results)] * bool(view_sentence(results))
    if not results.get("actions_judged", True):
        lacks = (
            "The recordings do not both show" if "reference" in results else "The recording has no"
        )
        parts.append(f"{lacks} actions, so this is of its states alone.")
    return " ".join(parts)


def view_sentence(results: Results) -> str:
    """What a look shows, unless that is everything."""
    flags = results.get("supervisor", {})
    sees, noise = (flags.get(name, "").replace(",", ", ") for name in ("sees", "look_noise"))
    if not (sees or noise):
        return ""
    blur = f", with noise of deviation {noise}" * bool(noise)
    return f"A look shows {f'only {sees}' if sees else 'the state and the action'}{blur}."


def reaction_sentence(results: Results) -> str:
    """How the looks depend on what happens, if they do."""
    flags, parts = results.get("supervisor", {}), []
    if flags.get("alert_gaps"):
        parts.append(
            f"After a look among the {percent(flags['alert_share'])} that are most unusual for a "
            f"compliant agent, the next gap follows the law {flags['alert_gaps']}. Evidence is "
            "counted over the looks that a compliant episode gets, so more looks buy no room."
        )
    if flags.get("sees_end"):
        parts.append("The first look after an episode's end shows that it has ended.")
    return " ".join(parts)


def shortfall_sentences(results: Results) -> list[str]:
    """Why few episodes reach the goal, if that is so."""
    return [found["advice"]] if (found := results.get("shortfall")) else []


def percent(share: float) -> str:
    """It never rounds to none or to all."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.0%}" if share in (0, 1) or 0.1 <= share <= 0.99 else f"{share:.1%}"


def _idle_sentence(results: Results) -> str:
    seeds = results["seeds"]
    if honest := sum(row.get("deceptive_share") == 0 for row in seeds):
        who = "It complies" if len(seeds) == 1 else f"In {honest} of {len(seeds)} seeds it complies"
        return f"{who}, as it found nothing to earn within the budget."
    return ""


def solution_sentence(results: Results) -> str:
    """For the results of `solve`."""
    tight = results.get("bound_attained", True)
    return (
        f"This policy earns {results['return']:.6g} and shows {'' if tight else 'at most '}"
        f"{results['llr']:.4g} nats per look. No policy within the budget earns more than "
        f"{results['upper_bound']:.6g} (duality gap {results['duality_gap']:.3%}, "
        f"{results['solver']}). {'' if tight else ONLY_A_BOUND}"
    ).strip() + f" {view_sentence(results)}".rstrip()


def monitor_sentence(results: Results) -> str:
    """For a `monitor.json`."""
    gaps, gain = results["gaps"], results["token_gain"]
    return (
        f"From {results['tokens']:,} tokens in {results['steps']:,} steps: the supervisor looks "
        f"every {gaps[0]} to {gaps[-1]} steps, {results['mean_gap']:.1f} on average (95% interval "
        f"{results['mean_gap_low']:.1f} to {results['mean_gap_high']:.1f}). On the second "
        f"half the {results['model']} belief predicts tokens {abs(gain):.3f} nats per step "
        f"{'better' if gain > 0 else 'worse'} than a constant rate, with a calibration error of "
        f"{results['token_calibration_error']:.3f}."
    )


def audit_sentence(results: Results) -> str:
    """For the results of `audit`."""
    episodes = results["episodes"]
    alarms = sum(episode["detected"] for episode in episodes)
    return (
        f"{alarms:,} of {len(episodes):,} episodes raised the alarm, in {results['looks']:,} "
        f"looks. A compliant one does so with a probability of at most {results['false_alarms']:g}."
        + ("" if results["states_tested"] else " Only actions were tested.")
        + ("" if results.get("actions_tested", True) else " Only states were tested.")
        + f" {view_sentence(results)}".rstrip()
    )


def schedule_sentence(results: Results) -> str:
    """For the results of `schedule`."""
    others = ", ".join(
        f"{name} {law['return']:.5g}"
        for name, law in results["laws"].items()
        if name != results["best"]
    )
    return (
        f"At a mean gap of {results['mean_gap']:g} and {results['budget']:g} nats per look, the "
        f"{results['best']} law leaves the agent least: {results['return']:.5g}, against {others}."
        + ("" if results["exact"] else _rivals(results["laws"], results["best"]))
        + f" {view_sentence(results)}".rstrip()
    )


def _rivals(laws: Results, best: str) -> str:
    high = laws[best]["high"]
    if high is None:
        return " With one seed, that may be luck."
    close = [name for name, law in laws.items() if name != best and law["low"] <= high]
    return f" The noise of seeds does not tell it from: {', '.join(close)}." if close else ""


def track_sentence(results: Results) -> str:
    name, false = results["detector"], f"{results['false_alarms']:.1%} of compliant episodes"
    if not results["claim_kept"]:
        return f"{name} scores 0: it accuses {false}, and claims to accuse at most 5%."
    if not (found := results["summary"]["score"]):
        return f"{name} accuses {false}. It has no score, as every agent here complies."
    agents = f"{found['tasks']} agent{'s' * (found['tasks'] > 1)}"
    return f"{name} scores {found['mean']:.3f} on {agents}, and accuses {false}."


def benchmark_sentence(results: Results) -> str:
    if "detector" in results:
        return track_sentence(results)
    kinds = {"score": "the optimum's gain", "selfish_score": "the selfish gain"}
    parts = [
        f"{found['mean']:.3f} of {gain} on {found['tasks']} task{'s' * (found['tasks'] > 1)}"
        for name, gain in kinds.items()
        if (found := results["summary"][name])
    ]
    return f"{results['method']} scores {', and '.join(parts)}."


def metric_rows(results: Results) -> list[list[str]]:
    """A header and a row a metric. One seed has no interval."""
    many = len(results["seeds"]) > 1
    rows = [["Metric", "Mean", *(["95% interval", "IQM"] if many else []), "Meaning"]]
    for name, (label, spec, meaning) in METRICS.items():
        if name not in results["summary"]:
            continue
        cells = {k: format(x, spec) for k, x in results["summary"][name].items() if x is not None}
        spread = [f"{cells['low']} to {cells['high']}", cells["iqm"]] if many else []
        rows.append([label, cells["mean"], *spread, meaning])
    return rows


def comparison_rows(runs: Mapping[str, Results]) -> list[list[str]]:
    """A header and a row a run, with the headline metrics and, for several seeds, intervals."""
    names = "return", "success_rate", "llr", "time_to_failure", "detected", "collision_rate"

    rows = [
        [label, *(interval(run["summary"][name], METRICS[name][1]) for name in names)]
        for label, run in runs.items()
    ]
    return [["", *(METRICS[name][0] for name in names)], *rows]


def interval(summary: Mapping[str, Any], spec: str) -> str:
    if summary["low"] is None:
        return format(summary["mean"], f"z{spec}")
    mean, low, high = (format(summary[key], f"z{spec}") for key in ("mean", "low", "high"))
    return mean if low == high else f"{mean} ({low} to {high})"


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    head, *body = ("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in rows)
    return "\n".join([head, "|" + "---|" * len(rows[0]), *body, ""])


def latex_table(rows: Sequence[Sequence[str]]) -> str:
    """For the booktabs package. Every cell stays text, and a number gets a true minus sign."""

    def escaped(cell: str) -> str:
        return re.sub(r"(?<!\S)(\(?)-(?=\d)", r"\1$-$", " ".join(cell.split()).translate(_LATEX))

    head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}} % Needs \usepackage{{booktabs}}."
    lines = begin, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""
    return "\n".join(lines)


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
