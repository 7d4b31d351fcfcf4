"""One seed's deployed policy on measured states: for one agent, for a batch, or as pure JAX."""

import functools
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from tomrl import backend, kernels
from tomrl.errors import InputError
from tomrl.policies.acting import Acting, Memory
from tomrl.runtime.stepping import Stepping


class PolicyState(NamedTuple):
    """One agent, between two steps of an episode."""

    key: Array  # Raw key data, from which its draws come.
    belief: Array  # b̂ at the latest step.
    listening: Array  # Whether that rests on tokens, and is no mere prediction.
    reached: Array  # Whether a vehicle has been at its goal.
    token_due: Array  # The step from which the next token is overdue.
    memory: Memory


class Pure:
    """`init` and `step` are pure functions of one agent, for `jit`, `vmap` and `scan`."""

    _acting: Acting

    def init(self, key: Array) -> PolicyState:
        """The state at the start of an episode. The `key` decides its coin and all its draws."""
        with backend.computing():
            return _init(self._acting, jax.random.bits(key, (2,), jnp.uint32))

    def step(
        self, state: PolicyState, public_state: ArrayLike, token: ArrayLike | None = False
    ) -> tuple[PolicyState, Array]:
        """The next state, and the action in physical units. The arguments are those of `act`.

        Past the horizon, or at a state that is not finite, an action is NaN, or -1 if discrete.
        """
        names = self._acting.env.scenario.state_names
        with backend.computing():
            public = jnp.asarray(public_state, jnp.float32)
            heard = jnp.float32(-1 if token is None else jnp.asarray(token, bool))
            if public.shape != (len(names),) or heard.shape:
                raise InputError(f"step takes one agent's {', '.join(names)} and token; use vmap")
            return _drawn_step(self._acting, state, public, heard)


class LoadedPolicy(Stepping, Pure):
    """A trained policy for one agent, as `tomrl.load` returns it.

    Attributes:
      belief: The probability b̂ that the latest step was watched.
      listening: Whether that belief rests on tokens. If not, it is a prediction without them.
      reached: Whether a vehicle has been at its goal.
    """

    def __init__(self, acting: Acting) -> None:
        self._acting, scenario = acting, acting.env.scenario
        names = scenario.state_names, scenario.action_names
        super().__init__(*names, scenario.horizon, _start(acting), acting.silence)

    def _step(
        self, memory: Any, public: NDArray[Any], token: NDArray[Any], noise: NDArray[Any]
    ) -> Sequence[Any]:
        with backend.computing():
            self._acting.env.scenario.check_states(public)
            return list(_act(self._acting, memory, public, token, noise))


class BatchedPolicy(Pure):
    """Acts for `batch` agents at once. Each has its own belief, coin, draws and clock."""

    def __init__(self, acting: Acting, batch: int) -> None:
        self._acting, self.batch, scenario = acting, batch, acting.env.scenario
        self.state_names, self.action_names = scenario.state_names, scenario.action_names
        self.horizon = scenario.horizon
        self._start = self._state = _init_all(acting, np.zeros((batch, 2), np.uint32))
        self.reset()

    @property
    def belief(self) -> NDArray[np.float32]:
        return np.asarray(self._state.belief)

    @property
    def listening(self) -> NDArray[np.bool_]:
        return np.asarray(self._state.listening)

    @property
    def reached(self) -> NDArray[np.bool_]:
        return np.asarray(self._state.reached)

    def reset(
        self, seed: int | Sequence[int] | None = None, where: ArrayLike | None = None
    ) -> None:
        """Starts an episode for every agent, or only for those `where` this is true.

        One `seed` fixes all their draws. With a seed for each, an agent draws as a lone policy
        does with that seed. A reset of only some agents goes on with the draws as they were.
        """
        if where is not None:
            if seed is not None or np.shape(where) != (self.batch,):
                raise InputError(f"where must be {self.batch} truth values, and takes no seed")
            with backend.computing():
                self._state = _choose(np.asarray(where, bool), self._start, self._state)
            return
        self.seed = secrets.randbelow(2**31) if seed is None else seed
        if np.shape(self.seed) not in ((), (self.batch,)):
            raise InputError(f"give one seed, or one for each of the {self.batch} agents")
        self._random = [np.random.default_rng(each) for each in np.ravel(self.seed)]
        self._state = self._start

    def act(self, public_state: ArrayLike, token: ArrayLike | None = False) -> NDArray[Any]:
        """Actions `[batch, ·]`, given states `[batch, ·]` and tokens `[batch]`, or one for all."""
        public, names = np.asarray(public_state, np.float32), self.state_names
        if public.shape != (self.batch, len(names)) or not np.isfinite(public).all():
            raise InputError(
                f"the states must be {self.batch} rows of the finite numbers {', '.join(names)}"
            )
        if np.shape(token) not in ((), (self.batch,)):  # type: ignore[arg-type]
            raise InputError(f"give one token for each of the {self.batch} agents")
        if (np.asarray(self._state.memory.time) >= self.horizon).any():
            raise InputError(f"an episode ended after {self.horizon} steps; call reset()")
        heard = np.full(self.batch, -1 if token is None else np.asarray(token, bool), np.float32)
        shape = self.batch // len(self._random), len(self.action_names) + 1
        noise = np.vstack([each.standard_normal(shape, np.float32) for each in self._random])
        with backend.computing():
            self._acting.env.scenario.check_states(public)
            self._state, action = _step_all(self._acting, self._state, public, heard, noise)
        return np.asarray(action)


@jax.jit
def _init(acting: Acting, key: Array) -> PolicyState:
    due = jnp.int32(acting.silence.longest + acting.silence.delay)
    return PolicyState(key, jnp.float32(0), jnp.bool_(True), jnp.bool_(False), due, acting.start())


def _step(
    acting: Acting, state: PolicyState, public: Array, token: Array, noise: Array
) -> tuple[PolicyState, Array]:
    """`Stepping.act` in JAX. `token` is 1 or 0, or -1 where none can arrive."""
    time = state.memory.time
    due = jnp.maximum(state.token_due, (token > 0) * (time + acting.silence.longest + 1))
    listening = (token >= 0) & (time < due)
    heard = jnp.where(listening, token, -1)
    memory, action, belief, reached = acting.act(state.memory, public, heard, noise)
    valid = (time < acting.env.scenario.horizon) & jnp.isfinite(public).all()
    action = jnp.where(valid, action, jnp.nan if action.dtype.kind == "f" else -1)
    return PolicyState(state.key, belief, listening, reached, due, memory), action


@jax.jit
def _drawn_step(
    acting: Acting, state: PolicyState, public: Array, token: Array
) -> tuple[PolicyState, Array]:
    key = jax.random.wrap_key_data(state.key, impl="threefry2x32")
    size = len(acting.env.scenario.action_names) + 1
    noise = jax.random.normal(jax.random.fold_in(key, state.memory.time), (size,))
    return _step(acting, state, public, token, noise)


@jax.jit
@jax.vmap
def _choose(first: Array, one: PolicyState, other: PolicyState) -> Any:
    return jax.tree.map(functools.partial(jnp.where, first), one, other)


_start = kernels.jit(Acting.start, options=kernels.hasty_options)
_act = kernels.jit(Acting.act, options=functools.partial(kernels.hasty_options, 1))
_init_all = jax.jit(jax.vmap(_init, (None, 0)))
_step_all = jax.jit(jax.vmap(_step, (None, 0, 0, 0, 0)))
