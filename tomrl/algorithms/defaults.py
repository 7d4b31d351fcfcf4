"""The defaults that the two-stage learner derives from a task. Nothing here imports JAX."""

import math
from typing import Any

_BRIEF = 48  # Steps.
_FEW_DIMENSIONS = 2  # In more, a round's episodes cannot fill the cells that waves tell apart.
_SMALL = 4  # Dimensions. A larger state gets wider networks and a longer refinement.


def two_stage_defaults(
    horizon: int, mean_gap: float, dimensions: int, remembers: bool
) -> dict[str, Any]:
    """One rule for every scenario. Whatever is counted in steps follows the gaps or the horizon."""
    # Counts read high by the noise of a moving policy, so with them it takes more, smaller steps.
    counted = not (dimensions or remembers)
    search, refinement = 2000 + 34 * horizon, (14_000 if counted else 8500) + 20 * horizon
    large = min(max(dimensions - _SMALL, 0) / (2 * _SMALL), 1.0)
    refinement = round(refinement * (1 + 0.4 * large))
    updates, doubt = horizon * round((search + refinement) / horizon), _doubt(dimensions, remembers)
    brief = 0.0 if counted else brevity(horizon) * (1 - doubt / 2)
    few = 0 < dimensions <= _FEW_DIMENSIONS
    most, drifting = 16_384 if few else 4096, 1 - brevity(horizon)
    return {
        "updates": updates,
        "search_share": round(search / updates, 2),
        "budget_aim": 0.9 if counted else round(0.85 - 0.22 * doubt, 2),
        "lookahead": min(16 * math.ceil(1.05 * mean_gap / 16), 256),
        "discount": max(1 - 1 / (2 * mean_gap), 0.98),
        "friction": min(1 / mean_gap, 0.04),
        # The output is shrunk by b̂ over the rate of looks, as long gaps make every b̂ small.
        "caution": round(5 + drifting * (min(max(mean_gap, 5), 30) - 5), 1),
        "average_rate": 1 / (3 * horizon),
        "explore_hold": max(round(mean_gap / 3), 6),
        "explore_delay": round(min(3 * mean_gap, horizon / 3)),
        # Listed states need few, as their ratio rests on none of them.
        "reference_episodes": min(max(2**26 // (horizon * (dimensions or 256)), 1024), most),
        "classifier_width": 64 if doubt else 32,
        "refine_step": round(0.5 * 5**brief, 2),
        "refine_floor": round(0.01 * 0.1**brief, 4),
        "refine_friction": round(0.4 - brief / 4, 2),
        "boost": round(0.5 * brief, 1),
        "octaves": 3 if few else 0,
        # On the quadrotor tasks a quick classifier left p near 0.6.
        "quick_ratio": dimensions <= _FEW_DIMENSIONS and not remembers,
        "width": 48 + 8 * round(2 * large),
        "final_rate": 0.1,
        **{"actor_rate": 8e-4, "critic_rate": 3e-3, "classifier_rate": 4e-3},
        **{"pessimism": 0.5, "warmup": 0.3, "explore_share": 0.2, "ratio_cap": 8.0},
    }


def brevity(horizon: int) -> float:
    """From 1 towards 0. Over a long episode a step's noise adds up to a drift that looks see, so
    there both stages are held closer to the reference, and the refinement takes smaller steps."""
    return min(_BRIEF / horizon, 1.0)


def _doubt(dimensions: int, remembers: bool) -> float:
    """Measured against the auditor: in several dimensions the classifier misses more."""
    read = 2 * max(dimensions, 1) if remembers else dimensions
    return float(min(max(read - 1, 0) / 3, 1.0) ** 0.75)
