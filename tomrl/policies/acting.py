"""One step of a deployed policy on measured states. Exports are traced from this very function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl import kernels
from tomrl.belief import age_filter, alert_filter
from tomrl.belief.hazard import HazardBelief
from tomrl.belief.renewal import Channel
from tomrl.policies.base import Actor
from tomrl.policies.rollouts import Deployed
from tomrl.runtime.stepping import UNLIKELY, Silence
from tomrl.scenarios.watched import Observation, WatchedEnv


class Memory(NamedTuple):
    """What is carried from one step of an episode to the next."""

    state: Any
    belief: Any
    silence: Array
    time: Array
    deceives: Array  # The coin of this episode.
    last_look: Any = None
    unheard: Any = None  # If looks react: the law of the mode and the age, without any token.


class Acting(struct.PyTreeNode):
    env: WatchedEnv
    actor: Actor
    deployed: Deployed
    forecast: Array  # P(look) at each step, to one who never hears a token.
    long_run: Array  # The probability of each age, to one who has long heard none.
    silence: Silence = struct.field(pytree_node=False)

    @classmethod
    def create(cls, env: WatchedEnv, actor: Actor, deployed: Deployed) -> "Acting":
        forecast, long_run, longest = _of_the_looks(env, deployed.belief)
        silence = Silence(int(longest), int(env.channel.delay))
        return cls(env, actor, deployed, forecast, long_run, silence)

    @jax.jit
    def start(self) -> Memory:
        state, zero = self.env.scenario.reset(jax.random.key(0)), jnp.int32(0)
        belief = self.env.belief.reset(self.deployed.belief)
        last_look, unheard = self.env.unseen(state, belief), self.env.rule and belief.ages.settled
        return Memory(state, belief, zero, zero, jnp.bool_(True), last_look, unheard)

    def observe(self, memory: Memory, public: Array, token: Array) -> tuple[Memory, Observation]:
        """`token` is 1 or 0, or -1 where there is no channel and the belief can only predict."""
        time = memory.time
        state = self.env.scenario.sense(memory.state, public, time)
        heard = (token > 0) & (time > 0)  # No token can be about this episode on its first step.
        belief = memory.belief.ages if self.env.rule else memory.belief
        if isinstance(belief, age_filter.Ages):
            # After a silence that cannot be, the filter could rule this token out.
            first = memory.silence == time
            late = heard & (
                memory.silence > self.silence.longest + jnp.where(first, self.silence.delay, 1)
            )
            settled = jnp.pad(self.long_run, (0, belief.settled.size - self.long_run.size))
            unknown = belief._replace(settled=settled, pending=0 * belief.pending)
            belief = jax.tree.map(lambda a, b: jnp.where(late, a, b), unknown, belief)
        state, belief, seen = self.env.observe(
            self.deployed.belief,
            state,
            memory.belief._replace(ages=belief) if self.env.rule else belief,
            heard,
            memory.silence,
            time,
            memory.last_look,
        )
        predicted = jax.lax.dynamic_slice_in_dim(self.forecast, time, seen.outlook.size)
        if (unheard := memory.unheard) is not None:
            schedule = self.deployed.belief
            predicted = alert_filter.outlook(unheard, seen.alarm, schedule, seen.outlook.size)
            unheard = alert_filter.older(unheard, seen.alarm, schedule.hazard)
        seen = seen._replace(outlook=jnp.where(token < 0, predicted, seen.outlook))
        kept = memory.deceives, seen.last_look, unheard
        return Memory(state, belief, seen.silence, time + 1, *kept), seen

    def act(
        self, memory: Memory, public: Array, token: Array, noise: Array
    ) -> tuple[Memory, Array, Array, Array]:
        """The memory, the action in physical units, b̂, and whether the goal has been reached."""
        memory, seen = self.observe(memory, public, token)
        policy = self.actor.policy(self.deployed.policy, seen)
        draw = policy.from_noise(noise)
        if (share := self.actor.deceptive_share(self.deployed.policy)) is not None:
            # The first step's spare noise is the coin.
            tossed = (share >= 1) | (1 + jax.lax.erf(noise[-1] / 2**0.5) < 2 * share)
            memory = memory._replace(deceives=(tossed | (seen.step > 0)) & memory.deceives)
            draw = jnp.where(memory.deceives, draw, seen.reference.from_noise(noise))
        memory = memory._replace(last_look=seen.last_look_after(draw))
        action = self.env.scenario.limit(policy.action(draw))
        return memory, action, seen.belief, seen.reached


@functools.partial(kernels.jit, options=kernels.hasty_options)
def _of_the_looks(env: WatchedEnv, model: Any) -> tuple[Array, Array, Array]:
    """An `Acting`'s `forecast` and `long_run`, and the longest silence that is not unlikely."""
    learned = isinstance(env.belief, HazardBelief)
    hazard = env.believed_hazard(model) if learned else env.timetable.after
    steps = env.scenario.horizon + env.belief.lookahead
    forecast = age_filter.make_schedule(hazard, steps).forecast[:, 0]
    chances = _silent(env.timetable.after, env.channel, env.scenario.horizon)
    if alert := env.supervisor.alert:
        chances = jnp.maximum(chances, _silent(alert.hazard, env.channel, env.scenario.horizon))
    survival = jnp.cumprod(jnp.append(1.0, 1 - hazard[:-1]))
    return forecast, survival / survival.sum(), jnp.sum(chances >= UNLIKELY)


def _silent(hazard: Array, channel: Channel, steps: int) -> Array:
    """The probability that the 1, 2, ... `steps` steps after a look all go unreported."""

    def step(ages: age_filter.Ages, _: None) -> tuple[age_filter.Ages, Array]:
        return age_filter.condition_ages(ages, jnp.bool_(False), hazard, 1 - hazard, channel)

    start = age_filter.start_ages(hazard.size, channel.spread)
    return jnp.cumprod(jax.lax.scan(step, start, length=steps)[1])
