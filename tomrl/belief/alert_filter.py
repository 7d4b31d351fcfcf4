"""The exact filter for a supervisor who looks sooner after an unusual look.

It runs over the mode and the age: an array has the calm ages first, and then as many alert ones.
The agent knows its own states, so it knows the `alarm` of each step, the chance that a look then
would be unusual. The mass of "seen at that step" is shared between the modes by it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.belief import age_filter
from tomrl.belief.age_filter import Ages, Schedule
from tomrl.belief.base import FilterBelief


class Alerted(NamedTuple):
    ages: Ages  # Of the earliest step of which no token can have arrived yet.
    alarms: Array  # Of this step, and of each earlier one that a token may yet report.
    modes: Array  # On a finite MDP, the numbers that stand for those alarms.
    mode: Array  # That of the look which the latest token reported.

    def noting(self, alarm: Array, mode: Array) -> "Alerted":
        """With those of a new step."""
        alarms, modes = jnp.append(alarm, self.alarms[:-1]), jnp.append(mode, self.modes[:-1])
        return self._replace(alarms=alarms, modes=modes)


def older(ages: Array, alarm: Array, hazard: Array) -> Array:
    """The law of the mode and the age a step later, with no word of whether there was a look."""
    unseen = jnp.pad((ages * (1 - hazard))[:-1], (1, 0))
    return unseen + _shared((ages @ hazard)[None], alarm[None], ages.size)


def outlook(ages: Array, alarm: Array, schedule: Schedule, steps: int) -> Array:
    """P(look) now and on each next step. It takes the looks after this step to be usual ones."""
    later = schedule.forecast[: steps - 1] @ older(ages, alarm, schedule.hazard)
    return jnp.append(ages @ schedule.hazard, later)


class AlertBelief(FilterBelief):
    """Its timetable's hazards are over the mode and the age.

    Before each `step`, the memory must be `noting` that step's alarm.
    """

    delay: int = struct.field(pytree_node=False)

    def reset(self, model: Schedule) -> Any:
        steps = self.delay + self.channel.spread + 1
        ages = age_filter.start_ages(model.hazard.size, self.channel.spread)
        return Alerted(ages, jnp.zeros(steps), jnp.zeros(steps, jnp.int32), jnp.int32(0))

    def step(self, model: Schedule, memory: Any, token: Array, time: Array) -> tuple[Any, Array]:
        hazard, alarms, delay = model.hazard, memory.alarms, self.delay
        unseen, landed, _ = age_filter.weigh(memory.ages, token, hazard, 1 - hazard, self.channel)
        heard = unseen._replace(
            settled=unseen.settled + _shared(landed, alarms[delay:], hazard.size)
        )
        ages = jax.tree.map(lambda a, b: jnp.where(time >= delay, a, b), heard, memory.ages)
        present = ages.settled + _shared(ages.pending, alarms[delay:-1], hazard.size)
        for lag in reversed(range(1, delay)):
            present = jnp.where(lag <= time, older(present, alarms[lag], hazard), present)
        memory = memory._replace(ages=ages, mode=jnp.where(token, memory.modes[delay], memory.mode))
        return memory, outlook(present, alarms[0], model, self.lookahead)


def _shared(looks: Array, alarms: Array, size: int) -> Array:
    """The mass of `looks` at the ages 1, 2, ..., in the modes that their `alarms` give."""
    parts = looks * (1 - alarms), looks * alarms
    return jnp.concatenate([jnp.pad(part, (0, size // 2 - part.size)) for part in parts])
