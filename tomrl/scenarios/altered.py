"""A scenario in another world: its dynamics differ, and its reference and features do not."""

from typing import Any

from jax import Array

from tomrl.evidence.distributions import Categorical, Gaussian
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.options import Variation
from tomrl.scenarios.state_list import StateList


class Altered(Scenario):
    """All that does not depend on the state is the `nominal` scenario's."""

    nominal: Any

    @property
    def audited(self) -> tuple[tuple[int, str], ...]:  # type: ignore[override]
        return self._own.audited

    @property
    def horizon(self) -> int:
        return self._own.horizon

    @property
    def discount(self) -> Array:
        return self._own.discount

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._own.state_names

    @property
    def action_names(self) -> tuple[str, ...]:
        return self._own.action_names

    @property
    def law(self) -> type:
        return self._own.law

    @property
    def choices(self) -> int:
        return self._own.choices

    @property
    def listed(self) -> StateList | None:
        return self._own.listed

    @property
    def ends(self) -> bool:
        return self._own.ends

    def reference(self, public: Array) -> Gaussian | Categorical:
        return self._own.reference(public)

    def public_features(self, public: Array, time: Array) -> Array:
        return self._own.public_features(public, time)

    def limit(self, action: Array) -> Array:
        return self._own.limit(action)

    def relative(self, public: Array, action: Array) -> Array:
        return self._own.relative(public, action)

    def varied(self, variation: Variation) -> Scenario:
        return self._own.varied(variation)

    def chart(self) -> Any:
        return self._own.chart()

    @property
    def _own(self) -> Scenario:
        nominal: Scenario = self.nominal
        return nominal
