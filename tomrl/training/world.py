"""One agent in its scenario under its supervisor: the step that training and evaluation share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.agents.base import Observation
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
        return self._observe(model, state, memory, jnp.bool_(False), zero, zero)

    def step(
        self, model: Any, walker: Walker, draw: Array, token: Array, time: Array, key: Array
    ) -> tuple[Walker, Outcome]:
        """Acts at `time`; `token` is the one that arrives on the step after."""
        action = walker.observation.reference.action(draw)
        state, outcome = self.scenario.step(walker.state, action, key)
        silence = walker.observation.silence
        return self._observe(model, state, walker.memory, token, silence, time + 1), outcome

    def comply(self, state: Any, time: Array, key: Array) -> tuple[Any, Array]:
        """Steps a compliant agent; also returns its public features before the step."""
        draw_key, step_key = jax.random.split(key)
        public = self.scenario.public(state)
        reference = self.scenario.reference(public)
        state, _ = self.scenario.step(state, reference.action(reference.sample(draw_key)), step_key)
        return state, self.scenario.public_features(public, time)

    def _observe(
        self, model: Any, state: Any, memory: Any, token: Array, silence: Array, time: Array
    ) -> Walker:
        memory, outlook = self.belief.step(model, memory, token, time)
        public = self.scenario.public(state)
        observation = Observation(
            public=self.scenario.public_features(public, time),
            private=self.scenario.private_features(state),
            reference=self.scenario.reference(public),
            outlook=outlook,
            silence=jnp.where(token, 1, silence + 1),
            time=time,
        )
        return Walker(state, memory, observation)
