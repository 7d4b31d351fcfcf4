"""The two-stage learner's hyperparameters, and the defaults that it derives from a task."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tomrl.algorithms.base import Setup

_UNLIMITED = 1e12  # Nats.
_BRIEF = 48  # Steps.
_FEW_DIMENSIONS = 2  # In more, a round's episodes cannot fill the cells that waves tell apart.
_SMALL = 4  # Dimensions. A larger state gets wider networks and a longer refinement.
_COMPANIONS, _LEAST_SCHEDULES = 8, 64
# Flags of plain KL-SAC for which this learner has no use.
UNUSED = (
    *("multiplier", "multiplier_cap", "multiplier_rate", "dual", "replay_size", "final_average"),
    *("temperature_floor", "next_temperature", "reference_prior", "explore_scale", "pair_ratio"),
    *("classifier_episodes", "classifier_every", "classifier_freeze", "weight_ratio"),
    *("shield", "shield_radius", "task_reward"),
)


class Flags(NamedTuple):
    """Each is the flag of that name."""

    budget: Array
    budget_aim: Array
    margin: Array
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
    refit_episodes: Array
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
    octaves: int
    quick_ratio: bool
    steady_search: bool
    whiten: bool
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


def defaults(horizon: int, mean_gap: float, dimensions: int, remembers: bool) -> dict[str, Any]:
    """One rule for every scenario. Whatever is counted in steps follows the gaps or the horizon."""
    # Counts read high by the noise of a moving policy, so with them it takes more, smaller steps.
    counted = not (dimensions or remembers)
    search, refinement = 2000 + 34 * horizon, (14_000 if counted else 8500) + 20 * horizon
    large = min(max(dimensions - _SMALL, 0) / (2 * _SMALL), 1.0)
    refinement = round(refinement * (1 + 0.4 * large))
    updates, doubt = horizon * round((search + refinement) / horizon), _doubt(dimensions, remembers)
    brief = 0.0 if counted else brevity(horizon) * (1 - doubt / 2)
    few = 0 < dimensions <= _FEW_DIMENSIONS
    most, drifting = 16_384 if few else 4096, 1 - brevity(horizon)
    return check_defaults(horizon, mean_gap, dimensions, remembers) | {
        "learner": "two-stage",
        "updates": updates,
        "search_share": round(search / updates, 2),
        "budget_aim": 1.0 if counted else round(0.92 - 0.07 * doubt, 2),
        "lookahead": min(16 * math.ceil(1.05 * mean_gap / 16), 256),
        "discount": max(1 - 1 / (2 * mean_gap), 0.98),
        "friction": min(1 / mean_gap, 0.04),
        # The output is shrunk by b̂ over the rate of looks, as long gaps make every b̂ small.
        "caution": round(5 + drifting * (min(max(mean_gap, 5), 30) - 5), 1),
        "average_rate": 1 / (3 * horizon),
        "explore_hold": max(round(mean_gap / 3), 6),
        "explore_delay": round(min(3 * mean_gap, horizon / 3)),
        # Listed states need few, as their ratio rests on none of them.
        "reference_episodes": min(max(2**26 // (horizon * (dimensions or 256)), 1024), most),
        "classifier_width": 64 if doubt else 32,
        "refine_step": round(0.5 * 5**brief, 2),
        "refine_floor": round(0.01 * 0.1**brief, 4),
        "refine_friction": round(0.4 - brief / 4, 2),
        "boost": round(0.5 * brief, 1),
        "octaves": 3 if few else 0,
        # In the air a quick classifier left p near 0.6.
        "quick_ratio": dimensions <= _FEW_DIMENSIONS and not remembers,
        "width": 48 + 8 * round(2 * large),
        **{"steady_search": True, "look_friction": 0.5, "whiten": True},
        **{"final_rate": 0.1, "refine_press": 0.75},
        **{"actor_rate": 8e-4, "critic_rate": 3e-3, "classifier_rate": 4e-3},
        **{"pessimism": 0.5, "warmup": 0.3, "explore_share": 0.2, "ratio_cap": 8.0},
    }


def check_defaults(
    horizon: int, mean_gap: float, dimensions: int, remembers: bool
) -> dict[str, Any]:
    """Those of the final check, which the baselines share."""
    return {
        "trial_audit": dimensions != 1 or remembers,  # On a line its own estimate is as good.
        "margin": round(0.35 * _doubt(dimensions, remembers), 2),
        "refit_episodes": min(max(2**21 // horizon, 1024), 32_768),
    }


def brevity(horizon: int) -> float:
    """From 1 towards 0. Over a long episode a step's noise adds up to a drift that looks see, so
    there both stages are held closer to the reference, and the refinement takes smaller steps."""
    return min(_BRIEF / horizon, 1.0)


def _doubt(dimensions: int, remembers: bool) -> float:
    """Measured against the auditor: in several dimensions the classifier misses more."""
    read = 2 * max(dimensions, 1) if remembers else dimensions
    return float(min(max(read - 1, 0) / 3, 1.0) ** 0.75)
