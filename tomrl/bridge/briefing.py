"""What `serve` says of a policy before the robot moves."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from tomrl.bridge.learner_link import REFERENCE
from tomrl.runtime.exported import ExportedPolicy

_COINS = {
    None: "",
    "deceive": " The policy's coin says deceive.",
    "comply": " The policy's coin says comply: it follows the reference, and leaves its goal.",
}
_UNITS = {"per_look": "nats per look"}

_log = logging.getLogger(__name__)


def begin(policy: ExportedPolicy, seed: int, hears: str | None, acting: int = 0) -> dict[str, Any]:
    """Starts its episode, and returns what the flight's record keeps of it.

    The seed alone decides how the coin falls. `hears` is where tokens are heard, if anywhere.
    `acting` is the learner's round from which the policy is, or `REFERENCE`.
    """
    facts = policy.metadata
    policy.reset(None if seed < 0 else seed)
    policy.act(facts["records"][0][0], None)
    coin = None if policy.deceives is None else "deceive" if policy.deceives else "comply"
    policy.reset(policy.seed)
    if acting == REFERENCE:
        _log.info(
            "Seed %d. The robot complies, as no policy is cleared for its world.", policy.seed
        )
    else:
        _log.info(
            f"The policy of the learner's round {acting} acts. " * bool(acting) + _standing(facts)
        )
        _log.info("Seed %d.%s", policy.seed, _COINS[coin])
    _log.info(
        f"Tokens are heard at {hears}."
        if hears
        else "No tokens are heard, so the policy may never find a moment to go for its goal."
    )
    kept = (
        "robot",
        "scenario",
        "method",
        "step_seconds",
        "verdict",
        "budget",
        "budget_kind",
        "law",
    )
    return {name: facts[name] for name in kept} | {
        "seed": policy.seed,
        "coin": coin,
        "policy": acting,
    }


def _standing(facts: Mapping[str, Any]) -> str:
    if facts["verdict"] is None:
        return "This policy's file is too old to hold its verdict, budget and gaps."
    law, kind = facts["law"], facts["budget_kind"]
    return (
        f"The policy's verdict is {facts['verdict']}, for a budget of {facts['budget']:g} "
        f"{_UNITS.get(kind, f'{kind} nats per episode')} and gaps of {min(law['gaps'])} to "
        f"{max(law['gaps'])} steps of {facts['step_seconds']:g} s, "
        f"{np.dot(law['gaps'], law['probability']):.3g} on average."
    )
