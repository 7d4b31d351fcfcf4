"""One round of episodes, as the learner keeps it. Every array has shape [step, agent, ...]."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.evidence.distributions import Categorical
from tomrl.policies.whitened import View


class Acted(NamedTuple):
    """What an agent knew at a step, and the policy that it followed."""

    view: View
    inputs: Array
    policy: Any


class Side(NamedTuple):
    """What happened to an agent, or to its twin."""

    public: Array
    private: Array
    draw: Array
    action: Array  # As `departure` gives it.
    reward: Array  # Less the reference's mean at that step, as the score is.
    score: Array
    running: Array  # 1 until the episode has ended, and then 0.
    reading: Any = None  # Under a view: what a look would show, with its noise.
    belief: Any = None  # Where a twin's looks can differ from its agent's: its own b̂.
    end_look: Any = None  # Under `--sees_end`: P(this step's look is the first after the end).


class Round(NamedTuple):
    acted: Acted
    own: Side
    twin: Side
    gap: Array  # Against the last look: the steps since it, drawn from the belief.

    def shown(self, side: Side) -> "Shown":
        return Shown(side.public, side.draw, self.gap, side.reading)


class Shown(NamedTuple):
    """All that a look at a step can depend on."""

    public: Array
    draw: Array
    gap: Array
    reading: Any


def departure(reference: Any, draw: Array) -> Array:
    """How far an action is from the reference's mean: in its deviations, or as a one-hot vector."""
    if isinstance(reference, Categorical):
        chance = jnp.exp(reference.log_probability)
        return jax.nn.one_hot(draw[..., 0], chance.shape[-1]) - chance
    return jnp.asarray((reference.squash(draw) - reference.squash(reference.mean)) / reference.std)


def written(buffer: Any, step: Array, rows: Any) -> Any:
    return jax.tree.map(lambda whole, row: whole.at[step].set(row), buffer, rows)


def flat(tree: Any) -> Any:
    """With steps and agents on one axis."""
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), tree)
