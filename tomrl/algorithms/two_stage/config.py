"""The two-stage learner's hyperparameters, and the defaults that it derives from a task."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.base import Setup

_UNLIMITED = 1e12  # Nats.
_COMPANIONS, _LEAST_SCHEDULES = 8, 64


class Flags(NamedTuple):
    """Each is the flag of that name."""

    budget: Array
    budget_aim: Array
    warmup: Array
    discount: Array
    pessimism: Array
    friction: Array
    look_friction: Array
    caution: Array
    actor_rate: Array
    critic_rate: Array
    classifier_rate: Array
    final_rate: Array
    target_rate: Array
    average_rate: Array
    explore_share: Array
    explore_hold: Array
    explore_delay: Array
    ratio_floor: Array
    ratio_cap: Array
    refine_step: Array
    refine_floor: Array
    refine_friction: Array
    refine_press: Array
    tails: Array


class Task(NamedTuple):
    """What the learner takes from the task, beside its episodes."""

    mean_gap: Array
    discount: Array
    discounts_evidence: Array  # Whether the budget is an episode's discounted sum.

    def exposure(self, belief: Array, step: Array) -> Array:
        """The weight with which a step's evidence counts."""
        return belief * jnp.where(self.discounts_evidence, self.discount, 1.0) ** step


class Schedule(NamedTuple):
    """The search takes the first whole episodes of the run, and the refinement the rest."""

    search_updates: Array
    updates: Array

    def searching(self, update: Array) -> Array:
        return update < self.search_updates

    def searched(self, update: Array) -> Array:
        """The share of the search that lies behind."""
        return update / jnp.maximum(self.search_updates, 1)

    def refined(self, update: Array) -> Array:
        """The share of the refinement that lies behind."""
        return jnp.clip((update - self.search_updates) / self.refine_updates, 0.0, 1.0)

    @property
    def refine_updates(self) -> Array:
        return jnp.maximum(self.updates - self.search_updates, 1)


class Shapes(NamedTuple):
    horizon: int
    envs: int
    batch_size: int
    width: int
    classifier_width: int
    search_steps: int
    quick_ratio: bool
    ends: bool

    @property
    def companions(self) -> int:
        """How many environments share their looks."""
        return math.gcd(self.envs, max(min(_COMPANIONS, self.envs // _LEAST_SCHEDULES), 1))


def read(setup: Setup) -> tuple[Flags, Task, Schedule, Shapes]:
    flags, horizon = setup.flags, setup.scenario.horizon
    episodes = math.ceil(flags["search_share"] * flags["updates"] / horizon)
    task: list[Any] = [setup.laws[-1].mean, setup.scenario.discount]
    schedule: list[Any] = [episodes * horizon, flags["updates"]]
    # A method that puts no price on evidence has no budget to keep.
    budget: Any = flags["budget"] if flags["multiplier_cap"] else _UNLIMITED
    return (
        setup.read(Flags)._replace(budget=budget),
        Task._make([*task, flags["budget_kind"] == "discounted"]),
        Schedule._make(schedule),
        Shapes._make([horizon, *(flags[n] for n in Shapes._fields[1:-1]), setup.scenario.ends]),
    )
