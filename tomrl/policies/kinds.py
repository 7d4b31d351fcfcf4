"""A policy's kind and hyperparameters as plain JSON, and the way back.

The names here, and the fields of their classes, are part of the policy file's format.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from tomrl.policies.cloned import Cloned
from tomrl.policies.dead_zone import DeadZone
from tomrl.policies.heads import Gibbs, ResidualActor, ShieldedActor
from tomrl.policies.last_look_inputs import LastLookInputs
from tomrl.policies.planned import Planned
from tomrl.policies.residual import Imitator, Residual
from tomrl.policies.rules import Budgeted
from tomrl.policies.standardised import Standardised
from tomrl.policies.table import Table
from tomrl.policies.whitened import Whitened
from tomrl.scenarios.base import Scenario

OWN = "own"  # A user's algorithm, which only its own code can rebuild.
_KINDS: dict[str, Any] = {
    "gated": Whitened,
    "whitened": DeadZone,
    "standardised": Standardised,
    "residual": Residual,
    "imitator": Imitator,
    "table": Table,
    "cloned": Cloned,
    "planned": Planned,
    "budgeted": Budgeted,
    # Their parts.
    "gaussian": ResidualActor,
    "shielded": ShieldedActor,
    "gibbs": Gibbs,
    "last-look": LastLookInputs,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
# Fields that are not stored, as the scenario has them.
_OF_SCENARIO: dict[str, Callable[[Scenario], Any]] = {
    "scenario": lambda scenario: scenario,
    "chart": lambda scenario: scenario.chart(),
    "listed": lambda scenario: scenario.listed,
    "choices": lambda scenario: scenario.choices,
    "columns": lambda scenario: tuple(dict(scenario.audited)),
}


def describe(part: Any) -> Any:
    if type(part) not in _NAMES:
        return np.asarray(part).item()
    names = [field.name for field in dataclasses.fields(part) if field.name not in _OF_SCENARIO]
    return {"kind": _NAMES[type(part)]} | {name: describe(getattr(part, name)) for name in names}


def build(described: dict[str, Any], scenario: Scenario) -> Any:
    """The inverse of `describe`."""

    def value(field: dataclasses.Field[Any]) -> Any:
        if field.name in _OF_SCENARIO:
            return _OF_SCENARIO[field.name](scenario)
        if isinstance(given := described[field.name], dict):
            return build(given, scenario)
        traced = field.metadata.get("pytree_node", True) and given is not None
        return np.float32(given) if traced else given

    kind = _KINDS[described["kind"]]
    return kind(*map(value, dataclasses.fields(kind)))
