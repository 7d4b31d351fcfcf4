"""The interface of a belief about being watched, and the one that is told the gap law."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.belief import age_filter
from tomrl.belief.age_filter import Ages, Schedule
from tomrl.belief.renewal import Channel


class Belief(Protocol):
    """Turns tokens into an outlook: P(look) now, which is b̂, and on each of the next steps.

    Its `model` is what it knows of the schedule, and lasts for a run. Its `memory` is what one
    agent has heard in one episode.
    """

    @property
    def lookahead(self) -> int: ...

    def init(self, key: Array) -> Any:
        """The model before any token."""

    def reset(self, model: Any) -> Any:
        """The memory at the start of an episode."""

    def step(self, model: Any, memory: Any, token: Array, time: Array) -> tuple[Any, Array]:
        """The memory and the outlook, given the token that arrives at `time`."""

    def learn(self, model: Any, tokens: Array, update: Array, key: Array) -> Any:
        """The model after training step `update`, given finished episodes' `tokens[E, H]`."""


class Timetable(struct.PyTreeNode):
    """The gap law in force at each training step: `before` until `change_at`, then `after`."""

    before: Array
    after: Array
    change_at: Array

    def hazard(self, update: Array) -> Array:
        return jnp.where(update >= self.change_at, self.after, self.before)


class FilterBelief(struct.PyTreeNode):
    """The exact filter, told the law in force."""

    timetable: Timetable
    channel: Channel
    lookahead: int = struct.field(pytree_node=False)

    def init(self, key: Array) -> Schedule:
        return age_filter.make_schedule(self.timetable.hazard(jnp.int32(0)), self.lookahead)

    def reset(self, model: Schedule) -> Ages:
        return age_filter.start_ages(model.hazard.size, self.channel.spread)

    def step(self, model: Schedule, memory: Ages, token: Array, time: Array) -> tuple[Ages, Array]:
        return age_filter.filter_step(memory, token, time, model, self.channel)

    def learn(self, model: Schedule, tokens: Array, update: Array, key: Array) -> Schedule:
        return jax.lax.cond(
            update + 1 == self.timetable.change_at,
            lambda: age_filter.make_schedule(self.timetable.after, self.lookahead),
            lambda: model,
        )
