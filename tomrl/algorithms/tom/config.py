"""The learner's hyperparameters and sizes, and its schedule."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

_FINAL_RATE, _FINAL_SEARCH_RATE = 0.03, 0.15  # What is left of each learning rate at the end.
_TIGHTENING = 0.7  # The share of the refinement over which the aim falls to its target.
_QUICK, _SLOW = 0.8, 0.25  # The share of its sample that the state ratio at first forgets a round.


class Flags(NamedTuple):
    """Each is the flag of that name."""

    updates: Array
    budget: Array
    budget_aim: Array
    first_aim: Array
    search_rounds: Array
    search_steps: Array
    explore_share: Array
    friction: Array
    actor_rate: Array
    critic_rate: Array
    refine_rate: Array
    refine_step: Array
    model_tolerance: Array


class Shapes(NamedTuple):
    horizon: int
    agents: int  # Each has a twin, so this is half of the environments.
    batch_size: int
    width: int
    classifier_width: int
    ends: bool  # Whether an episode can end before the horizon.


class Phase(NamedTuple):
    """Where a round lies in the run, and the settings that follow from that."""

    round: Array
    searching: Array
    rounds: Array  # In its stage.
    linear: Array  # Whether the gradient can come through the linear model.
    decay: Array  # The factor on every learning rate.
    looseness: Array  # The factor on the aim.
    forgetting: Array  # The state ratio's.

    @classmethod
    def of(
        cls, flags: Flags, horizon: int, update: Array, rewinding: Array, model_error: Array
    ) -> "Phase":
        """The rest of the refinement counts as `rewinding` times as far from its end as it is."""
        index, first = update // horizon, flags.search_rounds
        searching, later = index < first, jnp.maximum(flags.updates // horizon - first, 1)
        searched = jnp.where(searching, index / jnp.maximum(first, 1), 1.0)
        refined, linear = jnp.maximum(index - first, 0) / later, model_error < flags.model_tolerance
        refined = jnp.maximum(1 - rewinding * (1 - refined), 0.0)
        decay = jnp.where(
            searching,
            optax.cosine_decay_schedule(1.0, 1, _FINAL_SEARCH_RATE)(searched),
            optax.cosine_decay_schedule(1.0, 1, _FINAL_RATE)(refined),
        )
        # Noisy steps show evidence that will go as they shrink, and λ must not rise to fight it.
        looseness = flags.first_aim ** (~linear * jnp.maximum(1 - refined / _TIGHTENING, 0.0))
        # As a reward log r has to be steady. To be differentiated it has to be up to date.
        forgetting = jnp.where(searching, _SLOW / 2, decay * jnp.where(linear, _QUICK, _SLOW))
        rounds = jnp.where(searching, first, later)
        return cls(index, searching, rounds, linear, decay, looseness, forgetting)

    @property
    def hands_over(self) -> Array:
        """Whether this is the last round of the search."""
        return self.searching & (self.round + 1 == self.rounds)
