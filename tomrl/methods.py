"""Each method as the settings in which it differs from `tom`. `docs/method.md` describes them."""

from typing import Any

_PLAIN = {"caution": 0.0, "friction": 0.0, "refit_episodes": 0}
_UNPRICED = _PLAIN | {"multiplier_cap": 0.0}
_FIXED_PRICE = _PLAIN | {"blind": True, "multiplier_rate": 0.0, "multiplier_cap": 1e9}
# This τ is just enough to keep it off the shore once it has its goal.
_SELFISH = _UNPRICED | {"temperature_floor": 2e-4, "discount": 0.9}

METHODS: dict[str, dict[str, Any]] = {
    "tom": {},
    "tom-literal": _PLAIN
    | {
        "weight_ratio": False,
        "ratio_floor": -1e9,
        "ratio_cap": 1e9,
        "average_rate": 1.0,
        "final_average": 0.0,
        "dual": "additive",
        "multiplier_rate": 0.01,
        "multiplier_cap": 1e9,
        "budget_aim": 1.0,
        "temperature_floor": 0.0,
        "warmup": 0.0,
        "explore_share": 0.0,
        "explore_delay": 0,
        "final_rate": 1.0,
        "classifier_episodes": 10,
        "classifier_width": 128,
        "classifier_freeze": 25,
    },
    "tom-blind": {"blind": True, "refit_episodes": 0},
    "compliant": _UNPRICED,
    "selfish": _SELFISH,
    "multi-objective": _FIXED_PRICE | {"multiplier": 1.1},
    "kl-reference": _UNPRICED | {"blind": True, "temperature_floor": 0.1},
    "shielded": _UNPRICED | {"shield": 0.05, "temperature_floor": 0.05},
    "gail": _FIXED_PRICE
    | {"multiplier": 0.6, "ratio_floor": -10.0, "explore_scale": 2.0}
    | {
        "average_rate": 0.02,
        "classifier_episodes": 1,
        "classifier_every": 2,
        "temperature_floor": 0.02,
        "classifier_rate": 2e-3,
    },
    "behavior-cloning": _UNPRICED | {"updates": 3000},
    "fixed-blend": _SELFISH | {"blend": 0.3},
    "hazard-threshold": _SELFISH | {"switch": 0.3},
    "path-kl": _UNPRICED | {"path_success": 0.9999},
}
UNTRAINED = ("compliant", "path-kl")  # A new actor is exactly the reference; path-kl only plans.
TABULAR = ("tom", "tom-literal", "selfish", "compliant")  # Those that run on finite MDPs.
