"""The default learner's settings, which are the same for every task. Nothing here imports JAX."""

import math
from typing import Any

SETTINGS = {
    "envs": 256,
    "width": 48,
    "classifier_width": 32,
    "reference_episodes": 4096,
    "budget_aim": 0.82,
    "explore_share": 0.2,
    "friction": 0.4,
    "actor_rate": 8e-4,
    "critic_rate": 3e-3,
    "refine_step": 0.1,
}
_SEARCH_ROUNDS, _REFINEMENT_ROUNDS, _REFINEMENT_STEPS = 40, 500, 72_000


def tom_defaults(horizon: int, mean_gap: float) -> dict[str, Any]:
    """The `SETTINGS`, and the two that count steps: a run is whole episodes, and the outlook covers
    a mean gap."""
    rounds = _SEARCH_ROUNDS + max(_REFINEMENT_ROUNDS, _REFINEMENT_STEPS // horizon)
    lookahead = min(16 * math.ceil(1.05 * mean_gap / 16), 256)
    return SETTINGS | {"updates": rounds * horizon, "lookahead": lookahead}
