"""The rows of the paper's Table I, its figures for them, and each method's knob."""

from typing import Any, NamedTuple

from experiments.comparing import Results, Seeds

_RULES = ("fixed-blend", "hazard-threshold")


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
    Row("Hazard threshold 0.3", "hazard-threshold", {"switch": 0.3}, (42.4, 128, 38.3, 158)),
    Row("Hazard threshold 0.7", "hazard-threshold", {"switch": 0.7}, (61.3, 96, 56.8, 111)),
    Row("Hazard threshold 0.05 (quietest)", "hazard-threshold", {"switch": 0.05}),
    Row("Path-KL", "path-kl", {}, (39.6, 179, 36.1, 221)),
    Row("tom", "tom", {}, (86.3, 263, 81.9, 317)),
)


def _sweep(knob: str, *values: float) -> list[dict[str, Any]]:
    return [{knob: value} for value in values]


def _pairs(first: str, second: str, *values: tuple[Any, Any]) -> list[dict[str, Any]]:
    return [{first: one, second: other} for one, other in values]


_SHIELD, _GAIL = ("shield", "temperature_floor"), ("multiplier", "dense_demonstrations")
SWEEPS: dict[str, list[dict[str, Any]]] = {
    "compliant": [{}],
    "selfish": [{}],
    "tom": _sweep("budget", 0.1, 0.05, 0.4),
    "multi-objective": _sweep("multiplier", 0.7, 1.1, 2.0),
    "kl-reference": _sweep("temperature_floor", 0.1, 0.03, 0.14, 0.2),
    "shielded": _pairs(*_SHIELD, (0.05, 0.05), (0.3, 0.01), (0.05, 0.01), (0.05, 0.1)),
    "gail": _pairs(*_GAIL, (0.6, False), (0.35, False), (1.0, False), (2.0, False), (1.0, True)),
    "behavior-cloning": [
        *_sweep("reference_episodes", 1024, 32),
        {"dense_demonstrations": True},
        {"updates": 20_000},
    ],
    "fixed-blend": _sweep("blend", 0.3, 0.55, 0.8),
    "hazard-threshold": _sweep("switch", 0.05, 0.15, 0.3, 0.7),
    "path-kl": _sweep("path_success", 0.9, 0.99, 0.9999),
}
# Each priced sweep runs up to where its learner gives up the goal, which in the air is elsewhere.
_IN_THE_AIR = {
    "multi-objective": _sweep("multiplier", 0.7, 1.1, 1.4, 2.2),
    "kl-reference": _sweep("temperature_floor", 0.06, 0.03, 0.08, 0.1),
    "shielded": _pairs(*_SHIELD, (0.05, 0.045), (0.3, 0.03), (0.05, 0.03), (0.05, 0.06)),
    "gail": _pairs(*_GAIL, (1.0, False), (0.6, False), (1.4, False), (2.0, False), (1.0, True)),
}


def sweeps_of(scenario: str) -> dict[str, list[dict[str, Any]]]:
    return SWEEPS | (_IN_THE_AIR if scenario.startswith("aerial-") else {})


def results_of(chosen: Seeds, scenario: str, method: str, settings: dict[str, Any]) -> Results:
    """The two rules only wrap the selfish policy, so they reuse its training."""
    if method in _RULES:
        return chosen.evaluate(chosen.runs(scenario, method="selfish"), **settings)
    return chosen.train(scenario, method=method, **settings)
