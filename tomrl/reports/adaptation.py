"""What `adapt` found and decided: as sentences, and as a section of the run's report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tomrl.files import page
from tomrl.reports.wording import percent

Document = Mapping[str, Any]

REASONS = {
    "unchanged": "The earlier policy is kept, as the logs show no change.",
    "passes": "The earlier policy is kept, as it passes the budget check in the fitted world.",
    "cleared": "A new policy is taken up. It passed the budget check in the fitted world.",
    "fails": "This run complies and leaves its goal, as no policy both gains anything and passes "
    "the budget check in the fitted world.",
    "unsafe": "This run complies and leaves its goal, as the new policy is less safe than the "
    "reference in the fitted world.",
    "unjudged": "This run complies and leaves its goal, as its audit is too small to clear any "
    "policy. Give --auditor_episodes=0 --auditor_steps=0 for the usual one.",
}
_LISTED = 6  # Entries of the state in one sentence.


def findings(found: Document) -> list[str]:
    return [*_dynamics(found), _gaps(found)]


def outcome(results: Document) -> list[str]:
    """Which policy acts and why, and what to expect of it."""
    found, row = results["adaptation"], results["seeds"][0]
    said = [REASONS[found["reason"]]]
    if mishaps := _mishaps(found):
        said.append(mishaps)
    expected = (
        f"Expect a return of {row['return']:z.4g}, where the reference earns "
        f"{results['compliant_return']:z.4g}."
    )
    if 0 < (share := row.get("deceptive_share", 1)) < 1:
        expected += f" To keep the budget it deceives in only {percent(share)} of its episodes."
    if "earlier_return" in found and found["decision"] != "kept":
        expected += (
            f" The earlier policy would earn {found['earlier_return']:z.4g} there, but has not "
            "been cleared for that world."
        )
    return [*said, expected]


def section(results: Document) -> list[str]:
    if not (found := results.get("adaptation")):
        return []
    parts = [
        page.heading("What the robot's own steps showed"),
        *map(page.paragraph, [*outcome(results), *_dynamics(found)]),
    ]
    if found["parameters"]:
        rows = [
            [
                f"{each['name']} ({each['unit']})" if each["unit"] else each["name"],
                *(f"{each[key]:z.4g}" for key in ("before", "value")),
                f"{each['low']:z.4g} to {each['high']:z.4g}",
            ]
            for each in found["parameters"]
        ]
        parts.append(page.table([["Parameter", "Before", "Fitted", "95% interval"], *rows]))
    columns = {"before": "Error before", "after": "Error after", "noise": "Simulator's noise"}
    columns |= {"residual": "Residual", "disturbance": "Added disturbance"}
    columns |= {"sensor": "Added sensor noise"}
    rows = [[each["name"], *(f"{each[key]:.3g}" for key in columns)] for each in found["errors"]]
    return [
        *parts,
        page.paragraph(
            "Each figure below is a root mean square over the steps, in the entry's own unit. An "
            "error is that of predicting the next state, and the one after the fit is on steps "
            "that were held out. No fit can get below the simulator's own noise. The residual is "
            "what is added to each step, beyond what the parameters explain."
        ),
        page.table([["Entry of the state", *columns.values()], *rows]),
        page.paragraph(_gaps(found)),
        page.figures([_gap_figure(found)]),
        *map(page.paragraph, found["logs"]),
    ]


def _dynamics(found: Document) -> list[str]:
    count, errors = found["episodes"], found["errors"]
    source = f"{found['steps']:,} steps of {count:,} episode{'s' * (count > 1)}"
    if left_out := found["steps_left_out"]:
        source += f" ({left_out:,} more were left out as collisions or glitches)"
    if not found["dynamics_changed"]:
        return [f"The {source} agree with the simulator that the policy was trained in."]
    said = [f"The {source} show that the world differs from the one that was trained for."]
    if parameters := found["parameters"]:
        each = (f"{p['name']} {p['value']:z.3g} {p['unit']}".strip() for p in parameters)
        said.append(f"Fitted: {', '.join(each)}.")
    if moved := [each["name"] for each in errors if each["residual"]]:
        inputs = found["residual_inputs"]
        form = f"A residual in {_listed(inputs)}" if inputs else "A constant"
        said.append(f"{form} is added to {_listed(moved)} at each step.")
        if parameters:
            said.append("It can stand in for a parameter, so those may not be the physical values.")
    if noisy := [each["name"] for each in errors if each["disturbance"] or each["sensor"]]:
        said.append(f"There is more noise in {_listed(noisy)} than the simulator has.")
    if starts := [f"{each['name']} {each['start']:+.2g}" for each in errors if each["start"]]:
        said.append(f"Episodes start off the simulator's by: {_listed(starts)}.")
    most = sorted(errors, key=lambda each: each["after"] / (each["before"] + 1e-30))[:_LISTED]
    falls = (f"{x['name']} {x['before']:.2g} to {x['after']:.2g}" for x in errors if x in most)
    return [*said, f"The error in predicting a held-out step goes from: {', '.join(falls)}."]


def _gaps(found: Document) -> str:
    before, seen = _span(found["gaps_before"]), found["gaps_seen"]
    if found["gaps_changed"]:
        return f"From {seen:,} tokens, the gaps are {_span(found['gaps'])}. They were {before}."
    if not seen:
        return f"No gaps could be fitted, so they are taken to be as trained for: {before}."
    return f"The {seen:,} tokens agree with the gaps that were trained for: {before}."


def _span(law: Document) -> str:
    gaps, mean = law["gaps"], np.dot(law["gaps"], law["probability"])
    if len(gaps) == 1:
        return f"always {gaps[0]} steps"
    return f"{gaps[0]} to {gaps[-1]} steps, {mean:.3g} on average"


def _mishaps(found: Document) -> str:
    kinds = {"collisions": "collides", "fence_stops": "is stopped at the geofence"}
    said = [
        f"{verb} in {percent(each['policy'])} of episodes (the reference in "
        f"{percent(each['reference'])})"
        for name, verb in kinds.items()
        if (each := found.get("safety", {}).get(name)) and (each["policy"] or each["reference"])
    ]
    return f"There it {', and '.join(said)}." * bool(said)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


@page.drawing
def _gap_figure(found: Document) -> str:
    figure, axes = page.panel()
    laws = ("gaps_before", "trained for", page.REFERENCE), ("gaps", "fitted", page.AGENT)
    for side, (name, label, colour) in zip((-0.2, 0.2), laws, strict=True):
        law = found[name]
        axes.bar(np.add(law["gaps"], side), law["probability"], 0.4, color=colour, label=label)
    axes.set(xlabel="Steps between two looks", ylabel="Probability")
    page.legend(figure)
    return page.picture(figure, "The gap law that the policy was trained for, and the fitted one.")
