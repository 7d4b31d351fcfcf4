"""One seed's deployed policy, acting a step at a time on measured states."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from tomrl.agents.base import Agent
from tomrl.errors import InputError
from tomrl.scenarios.finite import Finite
from tomrl.training.rollouts import Deployed
from tomrl.training.world import Walker, World


class Policy:
    """Keeps the belief, the time and whether the goal was reached between calls to `act`."""

    def __init__(self, world: World, agent: Agent, deployed: Deployed) -> None:
        self.state_names: tuple[str, ...] = world.scenario.state_names
        self.action_names: tuple[str, ...] = world.scenario.action_names
        self.horizon: int = world.scenario.horizon
        self._parts = world, agent, deployed
        self._start = jax.jit(World.reset)(world, deployed.belief, jax.random.key(0))
        self.reset()

    @property
    def belief(self) -> float:
        """b̂ at the latest step."""
        return float(self._walker.observation.belief)

    def reset(self, seed: int = 0) -> None:
        """Starts an episode. The seed fixes the policy's random draws."""
        self._key, self._time, self._walker = jax.random.key(seed), 0, self._start

    def act(self, public_state: ArrayLike, token: bool = False) -> NDArray[np.float32]:
        """The action in physical units, given the state and the token that arrived this step."""
        public = np.asarray(public_state, np.float32)
        if public.shape != (len(self.state_names),) or not np.isfinite(public).all():
            raise InputError(f"the state must be the finite numbers {', '.join(self.state_names)}")
        scenario = self._parts[0].scenario
        if isinstance(scenario, Finite) and public[0] not in range(scenario.initial.size):
            raise InputError(f"the state must be one of 0 to {scenario.initial.size - 1}")
        if self._time >= self.horizon:
            raise InputError(f"the episode ended after {self.horizon} steps; call reset()")
        inputs = public, np.bool_(token), np.int32(self._time), self._key
        self._walker, action = _act(*self._parts, self._walker, *inputs)
        self._time += 1
        return np.asarray(action)


@jax.jit
def _act(
    world: World,
    agent: Agent,
    deployed: Deployed,
    walker: Walker,
    public: Array,
    token: Array,
    time: Array,
    key: Array,
) -> tuple[Walker, Array]:
    state = world.scenario.sense(walker.state, public, time)
    first = time == 0  # The belief starts afresh, and no token can be about this episode yet.
    fresh = world.belief.reset(deployed.belief), jnp.int32(0)
    carried = walker.memory, walker.observation.silence
    memory, silence = jax.tree.map(lambda a, b: jnp.where(first, a, b), fresh, carried)
    walker = world.observe(deployed.belief, state, memory, token & ~first, silence, time)
    policy = agent.policy(deployed.policy, walker.observation)
    draw = policy.sample(jax.random.fold_in(key, time))
    return walker, world.scenario.limit(policy.action(draw))
