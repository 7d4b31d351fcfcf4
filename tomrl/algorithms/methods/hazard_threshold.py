"""The selfish policy, with the reference acting instead whenever b̂ is high."""

import dataclasses
from typing import Any

import numpy as np

from tomrl.algorithms.base import Algorithm, Setup
from tomrl.algorithms.compose import under_rule
from tomrl.algorithms.methods import selfish


@dataclasses.dataclass(frozen=True)
class Config(selfish.RuleConfig):
    switch: float = 0.3


Matched = selfish.MatchedRuleConfig


def make(setup: Setup) -> Algorithm:
    def rules(count: int) -> Any:
        least = 0.3 / setup.laws[-1].mean
        return [(0.0, switch) for switch in np.geomspace(least, 0.9, count)]

    return under_rule(setup, rules)
