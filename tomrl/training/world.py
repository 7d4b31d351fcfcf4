"""One agent in its scenario under its supervisor: the step that training and evaluation share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.agents.base import Demonstrations, Observation
from tomrl.monitoring.belief import Belief, Timetable
from tomrl.monitoring.renewal import Channel, Looks, sample_looks
from tomrl.scenarios.base import Outcome, Scenario


class Walker(NamedTuple):
    """An agent part-way through an episode."""

    state: Any
    memory: Any
    observation: Observation


class World(struct.PyTreeNode):
    scenario: Scenario
    timetable: Timetable
    channel: Channel
    belief: Belief

    def looks(self, hazard: Array, key: Array) -> Looks:
        """An episode's looks and tokens, one step longer than the horizon for its last state."""
        return sample_looks(key, hazard, self.channel, self.scenario.horizon + 1)

    def reset(self, model: Any, key: Array) -> Walker:
        zero = jnp.int32(0)
        state, memory = self.scenario.reset(key), self.belief.reset(model)
        return self.observe(model, state, memory, jnp.bool_(False), zero, zero)

    def step(
        self, model: Any, walker: Walker, draw: Array, token: Array, time: Array, key: Array
    ) -> tuple[Walker, Outcome]:
        """Acts at `time`; `token` is the one that arrives on the step after."""
        action = walker.observation.reference.action(draw)
        state, outcome = self.scenario.step(walker.state, action, key)
        silence = walker.observation.silence
        return self.observe(model, state, walker.memory, token, silence, time + 1), outcome

    def comply(self, key: Array) -> Demonstrations:
        """One compliant episode, under the first gap law."""
        scenario, (start_key, run_key, look_key) = self.scenario, jax.random.split(key, 3)

        def step(state: Any, time: Array) -> tuple[Any, tuple[Array, Array, Array]]:
            draw_key, step_key = jax.random.split(jax.random.fold_in(run_key, time))
            public = scenario.public(state)
            reference = scenario.reference(public)
            draw = reference.sample(draw_key)
            state, _ = scenario.step(state, reference.action(draw), step_key)
            return state, (public, scenario.public_features(public, time), draw)

        times = jnp.arange(scenario.horizon, dtype=jnp.int32)
        shown = jax.lax.scan(step, scenario.reset(start_key), times)[1]
        return Demonstrations(*shown, self.looks(self.timetable.before, look_key).observed[:-1])

    def observe(
        self, model: Any, state: Any, memory: Any, token: Array, silence: Array, time: Array
    ) -> Walker:
        """What the agent knows in `state`, once it has heard the `token` of this step."""
        memory, outlook = self.belief.step(model, memory, token, time)
        public = self.scenario.public(state)
        observation = Observation(
            state=public,
            public=self.scenario.public_features(public, time),
            private=self.scenario.private_features(state),
            reference=self.scenario.reference(public),
            outlook=outlook,
            silence=jnp.where(token, 1, silence + 1),
            time=time,
        )
        return Walker(state, memory, observation)
