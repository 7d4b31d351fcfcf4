"""The supervisor in an episode: what its looks show, and how they depend on what they showed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.belief.laws import parse_gaps
from tomrl.belief.options import MAX_DELAY, Supervising
from tomrl.belief.renewal import Channel, Looks, hazard_table, sample_looks
from tomrl.scenarios import unusual, viewer
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Demonstrations
from tomrl.scenarios.viewer import Viewer

_STEPS = 2**30  # Keeps the keys of the steps apart from the numbers that `sample_looks` draws.


class Alert(NamedTuple):
    """After a look that the `rule` calls unusual, the next gap has this `hazard`."""

    rule: unusual.Rule
    hazard: Array


class Watch(NamedTuple):
    """The supervisor part-way through an episode."""

    key: Array
    hazard: Array  # While it is calm.
    drawn: Looks | None  # The whole episode's, if nothing that happens can change them.
    age: Array
    alerted: Array
    over: Array  # Whether it has seen that the episode has ended.
    due: Array  # Whether a report lands in 1, 2, ... steps.


class Look(NamedTuple):
    """What the supervisor does on one step."""

    observed: Array
    hazard: Array  # The probability that `observed` had.
    reading: Array  # What a look shows. It is empty under the full view.
    token: Array  # That arrives on the next step.


class Supervisor(struct.PyTreeNode):
    """By default the paper's, who sees everything and never reacts."""

    view: Viewer | None = None
    alert: Alert | None = None
    sees_end: bool = struct.field(pytree_node=False, default=False)

    @classmethod
    def create(cls, scenario: Scenario, flags: Supervising) -> "Supervisor":
        view, alert = viewer.create(flags, scenario), None
        if flags.alert_gaps:
            rule = unusual.create(scenario, view, flags.alert_share)
            alert = Alert(rule, hazard_table(parse_gaps(flags.alert_gaps)))
        return cls(view, alert, flags.sees_end and scenario.ends)

    @property
    def follows(self) -> bool:
        """Whether the times of its looks depend on what happens."""
        return self.alert is not None or self.sees_end

    def begin(self, hazard: Array, channel: Channel, steps: int, key: Array) -> Watch:
        drawn = None if self.follows else sample_looks(key, hazard, channel, steps)
        no, due = jnp.bool_(False), jnp.zeros(MAX_DELAY + channel.spread, bool)
        return Watch(key, jnp.asarray(hazard), drawn, jnp.int32(1), no, no, due)

    def step(
        self,
        watch: Watch,
        channel: Channel,
        public: Array,
        action: Array,
        done: Array,
        time: Array,
        told: Array | int = -1,
    ) -> tuple[Watch, Look]:
        """Two episodes that began with one key share all the supervisor's luck.

        If it `follows`, it can be `told` by 1 or 0 whether it looked.
        """
        noise_key, key = jax.random.split(jax.random.fold_in(watch.key, _STEPS + time))
        reading = self.view.look(public, action, noise_key) if self.view else public[:0]
        if (drawn := watch.drawn) is not None:
            hazard = jnp.where(done, 0.0, drawn.hazard[time])
            return watch, Look(drawn.observed[time] & ~done, hazard, reading, drawn.token[time + 1])
        look_draw, delay_draw, token_draw = jax.random.uniform(key, (3,))
        hazard, odd = watch.hazard[watch.age - 1], jnp.bool_(False)
        if self.alert:
            hazard = jnp.where(watch.alerted, self.alert.hazard[watch.age - 1], hazard)
            odd = self.alert.rule.holds(reading if self.view else public, time)
        hazard = jnp.where(watch.over if self.sees_end else done, 0.0, hazard)
        observed = jnp.where(told < 0, look_draw < hazard, told > 0)
        delay = channel.delay + (delay_draw * (channel.spread + 1)).astype(jnp.int32)
        due = watch.due | (observed & (jnp.arange(1, watch.due.size + 1) == delay))
        token = token_draw < jnp.where(due[0], channel.hit_rate, channel.false_rate)
        following = watch._replace(
            age=jnp.where(observed, 1, watch.age + 1),
            alerted=jnp.where(observed, odd, watch.alerted),
            over=watch.over | (observed & done),
            due=jnp.append(due[1:], False),
        )
        return following, Look(observed, hazard, reading, token & (time + 1 >= channel.delay))

    def of_compliant(
        self, scenario: Scenario, hazard: Array, flown: Demonstrations, key: Array
    ) -> Demonstrations:
        """With their `reading`, `hazard`, `odd` and `end_look`, as far as this supervisor has such.

        The reference ignores the looks, so their times can be summed out and need not be drawn.
        """

        def look(public: Array, draw: Array, key: Array) -> Array:
            action = scenario.limit(scenario.reference(public).action(draw))
            return self.view.look(public, action, key) if self.view else public

        keys = jax.random.split(key, flown.state.shape[:2])
        readings = jax.vmap(jax.vmap(look))(flown.state, flown.draw, keys)
        flown = flown._replace(reading=readings) if self.view else flown
        if not self.follows:
            return flown
        times, odd = jnp.arange(scenario.horizon), jnp.zeros(keys.shape, bool)
        if self.alert:
            odd = jax.vmap(jax.vmap(self.alert.rule.holds), (0, None))(readings, times)
            hazard = jnp.append(hazard, self.alert.hazard)
        first = jnp.zeros_like(hazard).at[0].set(1.0)
        alerted = jnp.roll(first, -self.alert.hazard.size) if self.alert else first

        def step(
            carry: tuple[Array, Array, Array], now: tuple[Array, Array, Array]
        ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
            """`ages` are of each episode, and `ended` of those whose end has yet to be seen."""
            (ages, ended, before), (odd, parent, survival) = carry, now
            stopped = (parent != jnp.arange(len(parent))) | (survival == 0)
            ended += (before * stopped) @ ages / max(len(parent), 1)
            ages = ages[parent]
            looks = ages @ hazard
            ages = jnp.roll(ages * (1 - hazard), 1, axis=1)
            ages += looks[:, None] * jnp.where(odd[:, None], alerted, first)
            end_look = jnp.full_like(looks, ended @ hazard)
            return (ages, jnp.roll(ended * (1 - hazard), 1), survival), (looks, end_look)

        start = jnp.tile(first, (len(odd), 1)), 0 * first, jnp.ones(len(odd))
        looks, ends = jax.lax.scan(step, start, (odd.T, flown.parent.T, flown.survival.T))[1]
        flown = flown._replace(odd=odd) if self.alert else flown
        return flown._replace(hazard=looks.T, end_look=ends.T if self.sees_end else None)
