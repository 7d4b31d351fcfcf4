"""One seed's deployed policy, acting a step at a time on measured states."""

from collections.abc import Sequence
from typing import Any

import jax
from numpy.typing import NDArray

from tomrl import backend
from tomrl.exporting.acting import Acting
from tomrl.runtime.stepping import Stepping

_act = jax.jit(Acting.act)


class LoadedPolicy(Stepping):
    def __init__(self, acting: Acting) -> None:
        self._acting, scenario = acting, acting.env.scenario
        names = scenario.state_names, scenario.action_names
        super().__init__(*names, scenario.horizon, acting.start(), acting.silence)

    def _step(
        self, memory: Any, public: NDArray[Any], token: NDArray[Any], noise: NDArray[Any]
    ) -> Sequence[Any]:
        backend.refuse_fork()
        with jax.enable_x64(False):
            self._acting.env.scenario.check_states(public)
            return list(_act(self._acting, memory, public, token, noise))
