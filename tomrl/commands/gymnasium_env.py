"""A scenario under its supervisor, for libraries that train on Gymnasium environments."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.backend import computing, refuse_fork, single_precision
from tomrl.belief.options import Supervising
from tomrl.commands.runs import stored
from tomrl.commands.runs.config import Config
from tomrl.errors import InputError, require, unknown_name
from tomrl.scenarios.features import feature_vector
from tomrl.scenarios.options import Variation
from tomrl.scenarios.supervision import Watch
from tomrl.scenarios.watched import TimeStep, WatchedEnv

_FLAGS = ("gaps", "delay", "delay_spread", "hit_rate", "false_rate", "lookahead")
_LARGEST = float(np.finfo(np.float32).max)


@single_precision()
def to_gymnasium(scenario: str, **flags: Any) -> Any:
    """Turns a scenario into a `gymnasium.Env` in which a supervisor looks now and then.

    The observation is the features, the private inputs, the token and the outlook, which begins
    with b̂. An action in -1..1 scales the reference's span about its centre. A step's `info` is one
    row of a rollouts file: `public` (before the step), `action`, `observed` and `reward`. The agent
    observes the time, so the horizon terminates an episode and nothing truncates one.

    Args:
      scenario: Anything that `--scenario` accepts.
      **flags: `gaps`, `lookahead`, and the flags of the supervisor, of tokens and of randomisation.
    """
    refuse_fork()
    known = [
        *_FLAGS,
        *(f.name for kind in (Variation, Supervising) for f in dataclasses.fields(kind)),
    ]
    for name in flags.keys() - known:
        raise unknown_name("to_gymnasium's setting", name, known)
    env = stored.make_env(Config.create({"scenario": scenario, **flags}))
    return type("WatchedGymnasium", (_Stepper, require("gymnasium", "gymnasium").Env), {})(env)


class _Stepper:
    """All of the environment but its base class, which an extra brings."""

    np_random: np.random.Generator

    def __init__(self, env: WatchedEnv) -> None:
        spaces, choices = require("gymnasium", "gymnasium").spaces, env.scenario.choices
        self._env, self._model = env, env.belief.init(jax.random.key(0))
        self._time = env.scenario.horizon
        size = jax.eval_shape(_reset, env, self._model, np.int32(0))[2].shape
        self.observation_space = spaces.Box(-_LARGEST, _LARGEST, size, np.float32)
        actions = spaces.Box(-1, 1, (len(env.scenario.action_names),), np.float32)
        self.action_space = spaces.Discrete(choices) if choices else actions

    @computing()
    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        super().reset(seed=seed)  # type: ignore[misc]
        self._seed, self._time = self.np_random.integers(2**31, dtype=np.int32), 0
        self._timestep, self._watch, vector = _reset(self._env, self._model, self._seed)
        return np.array(vector), {"public": np.array(self._timestep.observation.public)}

    @computing()
    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        horizon, action = self._env.scenario.horizon, np.asarray(action)
        if self._time >= horizon:
            raise InputError("no episode is under way; call reset()")
        space = self.action_space
        if not (action.shape == space.shape and np.isfinite(action).all()) or (
            not space.shape and int(action) not in space
        ):
            raise InputError(f"the action is {action}; it must be in {space}")
        given = self._timestep, self._watch, action.astype(np.float32), self._seed
        self._timestep, self._watch, *shown = _step(self._env, self._model, *given)
        vector, reward, info = jax.tree.map(np.array, shown)
        self._time = horizon if self._timestep.observation.done else self._time + 1
        info = {name: value if value.ndim else value.item() for name, value in info.items()}
        return vector, float(reward), self._time == horizon, False, info


@jax.jit
def _reset(env: WatchedEnv, model: Any, seed: Array) -> tuple[TimeStep, Watch, Array]:
    start_key, look_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31 - 1))
    timestep = env.reset(model, start_key)
    return timestep, env.watch(env.timetable.after, look_key), _vector(env, timestep)


@jax.jit
def _step(
    env: WatchedEnv, model: Any, timestep: TimeStep, watch: Watch, action: Array, seed: Array
) -> tuple[TimeStep, Watch, Array, Array, dict[str, Array]]:
    seen = timestep.observation
    discrete = env.scenario.choices
    draw = action[None].astype(jnp.int32) if discrete else seen.reference.unsquash(action)
    key = jax.random.fold_in(jax.random.key(seed), seen.step)
    watch, look = env.look(watch, seen, draw, seen.step)
    following, outcome = env.step(model, timestep, draw, look.token, seen.step, key)
    info = {
        "public": seen.public,
        "action": env.scenario.limit(seen.reference.action(draw)),
        "observed": look.observed,
        "reward": outcome.score,
        "success": outcome.success,
    }
    info |= {"reading": look.reading} if env.supervisor.view else {}
    return following, watch, _vector(env, following), outcome.reward, info


def _vector(env: WatchedEnv, timestep: TimeStep) -> Array:
    seen = timestep.observation
    features = feature_vector(env.scenario, seen.public, seen.step)
    return jnp.concatenate(
        [features, seen.private, seen.token[None], seen.outlook], dtype=jnp.float32
    )
