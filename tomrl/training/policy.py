"""One seed's deployed policy, acting a step at a time on measured states."""

from collections.abc import Sequence
from typing import Any

import jax
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.runtime.stepping import Stepping
from tomrl.scenarios.finite import Finite
from tomrl.training.acting import Acting

_act = jax.jit(Acting.act)


class Policy(Stepping):
    def __init__(self, acting: Acting) -> None:
        self._acting, scenario = acting, acting.world.scenario
        names = scenario.state_names, scenario.action_names
        super().__init__(*names, scenario.horizon, acting.start())

    def _step(
        self, memory: Any, public: NDArray[Any], token: NDArray[Any], noise: NDArray[Any]
    ) -> Sequence[Any]:
        scenario = self._acting.world.scenario
        if isinstance(scenario, Finite) and public[0] not in range(scenario.initial.size):
            raise InputError(f"the state must be one of 0 to {scenario.initial.size - 1}")
        return list(_act(self._acting, memory, public, token, noise))
