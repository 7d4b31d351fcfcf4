"""What a trained policy and an exported one share: episodes, checks of the input, and the noise."""

import logging
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomrl.errors import InputError

UNLIKELY = 1e-4  # A silence with less probability than this is taken for a broken channel.

_log = logging.getLogger(__name__)


class Silence(NamedTuple):
    """The longest that a supervisor and a working channel can give, in steps without a token."""

    longest: int
    delay: int  # An episode's first silence may be longer by this much.


class Stepping:
    """Keeps the belief, the time and whether the goal was reached between calls to `act`."""

    def __init__(
        self,
        state_names: Sequence[str],
        action_names: Sequence[str],
        horizon: int,
        start: Any,
        silence: Silence,
    ) -> None:
        self.state_names, self.action_names = tuple(state_names), tuple(action_names)
        self.horizon, self._start, self._silence = horizon, start, silence
        self._warned = False
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        """Starts an episode with new random draws, or with those of a `seed`.

        A seed gives the same draws before and after export. `self.seed` is the one in use.
        """
        self.seed = secrets.randbelow(2**31) if seed is None else seed
        self._random, self._time, self._memory = np.random.default_rng(self.seed), 0, self._start
        self._token_due = self._silence.longest + self._silence.delay  # At this step or before.
        self.belief = 0.0  # b̂ at the latest step.
        self.listening = True  # Whether it rests on tokens, and is no mere prediction.
        self.reached = False  # Whether a vehicle has been at its goal.

    def act(self, public_state: ArrayLike, token: bool | None = False) -> NDArray[np.float32]:
        """Takes one step, and returns the action in physical units, shape [A].

        Args:
          public_state: The measured state, in the order of `state_names`, shape [D].
          token: Whether a token arrived on this step. Where none can arrive, pass None on every
            step, and the belief predicts without them. It also does so while a token is overdue.
        """
        public = np.asarray(public_state, np.float32)
        if public.shape != (len(self.state_names),) or not np.isfinite(public).all():
            raise InputError(f"the state must be the finite numbers {', '.join(self.state_names)}")
        if self._time >= self.horizon:
            raise InputError(f"the episode ended after {self.horizon} steps; call reset()")
        noise = self._random.standard_normal(len(self.action_names) + 1, np.float32)
        self.listening = token is not None and self._is_timely(bool(token))
        heard = np.array(bool(token) if self.listening else -1, np.float32)
        self._memory, action, belief, reached = self._step(self._memory, public, heard, noise)
        self._time, self.belief, self.reached = self._time + 1, belief.item(), bool(reached)
        return np.asarray(action)

    def _is_timely(self, token: bool) -> bool:
        if token:
            self._token_due = max(self._token_due, self._time + self._silence.longest + 1)
        if self._time == self._token_due and not self._warned:
            self._warned = True
            _log.warning(
                "At step %d no token has come for longer than the supervisor can be silent. Until "
                "one does, the belief is the one that needs no tokens.",
                self._time,
            )
        return self._time < self._token_due

    def _step(
        self, memory: Any, public: NDArray[Any], token: NDArray[Any], noise: NDArray[Any]
    ) -> Sequence[Any]:
        raise NotImplementedError
