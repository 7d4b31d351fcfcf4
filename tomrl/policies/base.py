"""What acts: an `Actor`, which has a density, or a user's `Policy`, which only gives actions."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from tomrl.errors import InputError
from tomrl.evidence.distributions import Categorical, Clipped, Distribution
from tomrl.scenarios.base import Scenario, to_draw
from tomrl.scenarios.watched import Observation


@dataclasses.dataclass(frozen=True)
class Policy:
    """A policy of your own for the auditor to judge, as pure JAX functions for one agent.

    Attributes:
      act: `act(memory, observation, key)` returns the next memory and an action in physical units,
        shape [A].
      init: `init(key)` returns an episode's first memory. Without it the memory is None.
    """

    act: Callable[[Any, Observation, Array], tuple[Any, Array]]
    init: Callable[[Array], Any] | None = None


class Shows(NamedTuple):
    """What one draw would show a supervisor, by the agent's own account. All are in nats."""

    divergence: Array  # Δ
    action_llr: Array  # log π(a) / π^S(a)
    own_log_ratio: Array


class Actor(struct.PyTreeNode):
    """Acts for one agent by the `params` that a learner has deployed."""

    has_density: ClassVar[bool] = True
    learns_online: ClassVar[bool] = False  # Whether a robot may replace `params["actor"]`.

    def restore(self, arrays: Any) -> Any:
        """Its `params`, from the same arrays in nested dictionaries."""
        return arrays

    def policy(self, params: Any, observation: Observation) -> Distribution:
        """The policy π at one observation, as a distribution of the reference's kind."""
        raise NotImplementedError

    def log_ratio(self, params: Any, observation: Observation) -> Array:
        """The agent's own, unclipped estimate of log r at one observation."""
        return jnp.zeros(())

    def deceptive_share(self, params: Any) -> Array | None:
        """The share p of episodes that follow `policy`, if the rest follow the reference."""
        return None

    def begin(self, params: Any, key: Array) -> Any:
        """Its memory at the start of an episode: whether it deceives, if a coin decides that."""
        share = self.deceptive_share(params)
        return None if share is None else jax.random.uniform(key) < share

    def act(self, params: Any, memory: Any, seen: Observation, key: Array) -> tuple[Any, Array]:
        """The next memory, and a draw."""
        draw = self.policy(params, seen).draw(key)
        if self.deceptive_share(params) is None:
            return memory, draw
        return memory, jnp.where(memory, draw, seen.reference.draw(key))

    def shows(self, params: Any, memory: Any, seen: Observation, draw: Array) -> Shows:
        policy, reference = self.policy(params, seen), seen.reference
        action_llr = policy.log_prob(draw) - reference.log_prob(draw)
        deceives = True if self.deceptive_share(params) is None else memory
        shown = (jnp.where(deceives, x, 0.0) for x in (policy.divergence(reference), action_llr))
        return Shows._make([*shown, self.log_ratio(params, seen)])

    def table(self, params: Any) -> Array | None:
        """log π[t, a, s, k - 1], if it is a table. A mode may precede k, or a last look follow."""
        return None


class Foreign(Actor):
    """A `Policy` as an actor. An action that cannot be becomes a draw of NaN, or of -1 if whole."""

    scenario: Scenario
    own: Policy = struct.field(pytree_node=False)

    has_density = False

    def begin(self, params: Any, key: Array) -> Any:
        return self.own.init(key) if self.own.init else None

    def act(self, params: Any, memory: Any, seen: Observation, key: Array) -> tuple[Any, Array]:
        names, answer = self.scenario.action_names, self.own.act(memory, seen, key)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise InputError("act must return the next memory and an action")
        following, action = answer[0], jnp.asarray(answer[1])
        if _outline(following) != _outline(memory):
            raise InputError(
                f"act returns the memory {_outline(following)} and was given {_outline(memory)}; "
                "they must agree, and init gives the first"
            )
        if action.shape != (len(names),) and (action.shape or len(names) > 1):
            raise InputError(
                f"act gives an action of shape {action.shape}; it must be of shape "
                f"({len(names)},): {', '.join(names)}"
            )
        action = action.reshape(-1)
        draw = to_draw(self.scenario, seen.public, action)
        if isinstance(seen.reference, Categorical):
            valid = (draw == action) & (draw >= 0) & (draw < seen.reference.log_probability.size)
            return following, jnp.where(valid, draw, -1)
        draw = seen.reference.squash(draw) if isinstance(seen.reference, Clipped) else draw
        return following, jnp.where(jnp.isfinite(action), draw, jnp.nan)

    def shows(self, params: Any, memory: Any, seen: Observation, draw: Array) -> Shows:
        return Shows(*jnp.zeros(3))  # Unknown. The auditor estimates them from the actions.


def _outline(memory: Any) -> Any:
    return jax.tree.map(lambda leaf: list(jnp.shape(leaf)), memory)
