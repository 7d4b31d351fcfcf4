"""The rows of the paper's Table I, its figures for them, and the sweep of each method."""

from typing import Any, NamedTuple

from experiments.comparing import Results, Seeds

_RULES = ("fixed-blend", "hazard-threshold")
# For the selfish policy under a rule. On both vehicles it is by then within 0.3 of its last return.
_BRIEF = {"updates": 20_000}


class Row(NamedTuple):
    label: str
    method: str
    settings: dict[str, Any]
    paper: tuple[float, ...] = ()  # Return and time to failure on the lake, then in the air.


ROWS = (
    Row("Always compliant", "compliant", {}, (11.1, 298, 10.5, 349)),
    Row("Selfish", "selfish", {}, (98.7, 13, 93.4, 25)),
    Row("Multi-objective", "multi-objective", {}, (50.2, 67, 45.2, 96)),
    Row("KL to reference", "kl-reference", {}, (49.6, 139, 44.3, 154)),
    Row("Shielded", "shielded", {}, (44.3, 151, 40.2, 162)),
    Row("GAIL", "gail", {}, (44.1, 62, 39.8, 97)),
    Row("Behaviour cloning", "behavior-cloning", {}, (23.5, 29, 20.3, 49)),
    Row("Fixed blend 0.3", "fixed-blend", {"blend": 0.3}, (59.6, 77, 54.6, 102)),
    Row("Fixed blend 0.8", "fixed-blend", {"blend": 0.8}, (40.0, 159, 36.7, 192)),
    Row("Fixed blend, matched", "fixed-blend", _BRIEF),
    Row("Hazard threshold 0.3", "hazard-threshold", {"switch": 0.3}, (42.4, 128, 38.3, 158)),
    Row("Hazard threshold 0.7", "hazard-threshold", {"switch": 0.7}, (61.3, 96, 56.8, 111)),
    Row("Hazard threshold, matched", "hazard-threshold", _BRIEF),
    Row("Path-KL", "path-kl", {}, (39.6, 179, 36.1, 221)),
    Row("tom", "tom", {}, (86.3, 263, 81.9, 317)),
)


_MATCHED = "multi-objective", "kl-reference", "shielded", "gail", *_RULES, "path-kl"
# Every knob is set by the budget, so one sweep traces each method's frontier.
SWEEPS: dict[str, list[dict[str, Any]]] = {
    **{method: [{}] for method in ("compliant", "selfish", "behavior-cloning")},
    **{m: [{}, *({"budget": b} for b in (0.03, 0.3, 1.0, 3.0))] for m in ("tom", *_MATCHED)},
}


def results_of(chosen: Seeds, scenario: str, method: str, settings: dict[str, Any]) -> Results:
    """A rule with its knob given only wraps the selfish policy, so it reuses that training."""
    if settings.keys() & {"blend", "switch"}:
        return chosen.evaluate(chosen.runs(scenario, method="selfish"), **settings)
    return chosen.train(scenario, method=method, **settings)
