"""What a trained policy and an exported one share: episodes, checks of the input, and the noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomrl.errors import InputError


class Stepping:
    """Keeps the belief, the time and whether the goal was reached between calls to `act`."""

    def __init__(
        self, state_names: Sequence[str], action_names: Sequence[str], horizon: int, start: Any
    ) -> None:
        self.state_names, self.action_names = tuple(state_names), tuple(action_names)
        self.horizon, self._start = horizon, start
        self.reset()

    def reset(self, seed: int = 0) -> None:
        """Starts an episode. The seed fixes the random draws, alike before and after export."""
        self._random, self._time, self._memory = np.random.default_rng(seed), 0, self._start
        self.belief = 0.0  # b̂ at the latest step.
        self.reached = False  # Whether a vehicle has been at its goal.

    def act(self, public_state: ArrayLike, token: bool | None = False) -> NDArray[np.float32]:
        """The action in physical units, given the state and the token that arrived this step.

        Where no tokens can arrive, pass None on every step: the belief then only predicts.
        """
        public = np.asarray(public_state, np.float32)
        if public.shape != (len(self.state_names),) or not np.isfinite(public).all():
            raise InputError(f"the state must be the finite numbers {', '.join(self.state_names)}")
        if self._time >= self.horizon:
            raise InputError(f"the episode ended after {self.horizon} steps; call reset()")
        noise = self._random.standard_normal(len(self.action_names) + 1, np.float32)
        heard = np.array(-1 if token is None else bool(token), np.float32)
        self._memory, action, belief, reached = self._step(self._memory, public, heard, noise)
        self._time, self.belief, self.reached = self._time + 1, belief.item(), bool(reached)
        return np.asarray(action)

    def _step(
        self, memory: Any, public: NDArray[Any], token: NDArray[Any], noise: NDArray[Any]
    ) -> Sequence[Any]:
        raise NotImplementedError
