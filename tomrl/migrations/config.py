"""From an earlier `config.json` to today's."""

from typing import Any

from tomrl.plugins import is_link
from tomrl.scenarios.definition import Definition

FORMAT = 3
_LEARNER_SINCE = 3  # The first format whose runs today's default learner can carry on.

# What a run did that was stored before the setting existed.
_UNSTATED = {
    **{"matched": False, "evidence": "single", "method_options": "", "explore_delay": 0},
    **{"octaves": 0, "boost": 0.0, "tails": True},
}
# To delete a setting, add its name here.
RETIRED = (
    *("learner", "steady_search", "whiten", "margin", "refit_episodes", "trial_audit"),
    *("search_share", "look_friction", "refine_floor", "refine_friction", "refine_press"),
    *("octaves", "boost", "quick_ratio", "tails"),
)


def version(document: dict[str, Any]) -> int:
    return int(document.get("format", 1))


def stated(document: dict[str, Any]) -> dict[str, Any]:
    """Every setting that the run was trained with, the retired ones too."""
    return {**(_UNSTATED if version(document) == 1 else {}), **document["settings"]}


def upgrade(document: dict[str, Any]) -> dict[str, Any]:
    old = stated(document)
    settings = {name: value for name, value in old.items() if name not in RETIRED}
    settings.setdefault("budget_check", bool(old.get("refit_episodes")))
    given = [name for name in document["given"] if name not in RETIRED]
    return document | {"format": FORMAT, "settings": settings, "given": given}


def learner_is_gone(document: dict[str, Any], definition: Definition) -> bool:
    """Whether the method now trains by another learner, which has no use for its checkpoints."""
    settings = stated(document)
    if definition.tabular or is_link(settings["method"]) or version(document) >= _LEARNER_SINCE:
        return False
    own = settings["method"] in ("tom", "tom-blind")
    # Plain KL-SAC would carry on without its boost, and so with another policy.
    return bool(own or settings["matched"] or definition.discrete or settings["boost"])
