"""One step of a deployed policy on measured states. Exports are traced from this very function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.agents.base import Actor, Observation
from tomrl.monitoring import age_filter
from tomrl.monitoring.hazard import HazardBelief
from tomrl.training.rollouts import Deployed
from tomrl.training.world import World


class Memory(NamedTuple):
    """What is carried from one step of an episode to the next."""

    state: Any
    belief: Any
    silence: Array
    time: Array


class Acting(struct.PyTreeNode):
    world: World
    actor: Actor
    deployed: Deployed
    forecast: Array  # P(look) at each step, to one who never hears a token.

    @classmethod
    def create(cls, world: World, actor: Actor, deployed: Deployed) -> "Acting":
        learned = isinstance(world.belief, HazardBelief)
        hazard = deployed.belief.schedule.hazard if learned else world.timetable.after
        steps = world.scenario.horizon + world.belief.lookahead
        return cls(world, actor, deployed, age_filter.make_schedule(hazard, steps).forecast[:, 0])

    @jax.jit
    def start(self) -> Memory:
        state, zero = self.world.scenario.reset(jax.random.key(0)), jnp.int32(0)
        return Memory(state, self.world.belief.reset(self.deployed.belief), zero, zero)

    def observe(self, memory: Memory, public: Array, token: Array) -> tuple[Memory, Observation]:
        """`token` is 1 or 0, or -1 where there is no channel and the belief can only predict."""
        time = memory.time
        state = self.world.scenario.sense(memory.state, public, time)
        heard = (token > 0) & (time > 0)  # No token can be about this episode on its first step.
        state, belief, seen = self.world.observe(
            self.deployed.belief, state, memory.belief, heard, memory.silence, time
        )
        predicted = jax.lax.dynamic_slice_in_dim(self.forecast, time, seen.outlook.size)
        seen = seen._replace(outlook=jnp.where(token < 0, predicted, seen.outlook))
        return Memory(state, belief, seen.silence, time + 1), seen

    def act(
        self, memory: Memory, public: Array, token: Array, noise: Array
    ) -> tuple[Memory, Array, Array, Array]:
        """The memory, the action in physical units, b̂, and whether the goal has been reached."""
        memory, seen = self.observe(memory, public, token)
        policy = self.actor.policy(self.deployed.policy, seen)
        action = self.world.scenario.limit(policy.action(policy.draw(noise)))
        return memory, action, seen.belief, seen.done
