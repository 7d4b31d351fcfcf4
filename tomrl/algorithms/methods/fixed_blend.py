"""The selfish policy, with the reference acting instead on a share of steps."""

import dataclasses
from typing import Any

import numpy as np

from tomrl.algorithms.base import Algorithm, Setup
from tomrl.algorithms.compose import under_rule
from tomrl.algorithms.methods import selfish


@dataclasses.dataclass(frozen=True)
class Config(selfish.RuleConfig):
    blend: float = 0.3


Matched = selfish.MatchedRuleConfig


def make(setup: Setup) -> Algorithm:
    def rules(count: int) -> Any:
        return [(1 - own, 2.0) for own in np.geomspace(1.0, 0.02, count)]

    return under_rule(setup, rules)
