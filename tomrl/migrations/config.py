"""From an earlier `config.json` to today's."""

from typing import Any

FORMAT = 2

# What a run did that was stored before the setting existed.
_UNSTATED = {
    **{"learner": "kl-sac", "matched": False, "evidence": "single", "method_options": ""},
    **{"search_share": 0.4, "search_steps": 4, "explore_delay": 0, "look_friction": 0.0},
    **{"refine_step": 0.5, "refine_floor": 0.01, "refine_friction": 0.4, "refine_press": 0.0},
    **{"octaves": 0, "boost": 0.0, "quick_ratio": False, "tails": True},
    **{"margin": 0.0, "trial_audit": False},
}
# To delete a setting, add its name here.
RETIRED = ("learner", "steady_search", "whiten")


def version(document: dict[str, Any]) -> int:
    return int(document.get("format", 1))


def stated(document: dict[str, Any]) -> dict[str, Any]:
    """Every setting that the run was trained with, the retired ones too."""
    return {**(_UNSTATED if version(document) == 1 else {}), **document["settings"]}


def upgrade(document: dict[str, Any]) -> dict[str, Any]:
    settings = {name: value for name, value in stated(document).items() if name not in RETIRED}
    given = [name for name in document["given"] if name not in RETIRED]
    return document | {"format": FORMAT, "settings": settings, "given": given}


def learner_is_gone(document: dict[str, Any], tabular: bool) -> bool:
    """Whether the method now trains by another learner, which has no use for its checkpoints."""
    settings = stated(document)
    plain = settings.get("learner") == "kl-sac" and not tabular
    return plain and settings["method"] in ("tom", "tom-blind")
