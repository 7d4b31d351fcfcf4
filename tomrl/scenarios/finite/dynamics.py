"""A finite MDP as a simulator."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.evidence.distributions import Categorical
from tomrl.scenarios.base import Outcome, Scenario
from tomrl.scenarios.finite.definition import FiniteMdp


class Cell(NamedTuple):
    state: Array
    time: Array


class Finite(Scenario):
    successors: Array  # [s, a, n]
    cumulative: Array  # Of their probabilities.
    reward: Array
    log_reference: Array
    initial: Array  # Cumulative too.
    at_goal: Array
    discount: Array
    horizon: int = struct.field(pytree_node=False)

    state_names, action_names = FiniteMdp.columns
    audited = ((0, "state"),)

    @classmethod
    def create(cls, mdp: FiniteMdp) -> "Finite":
        successors, probability = mdp.successors()
        tables = (
            *(probability.cumsum(axis=2), mdp.reward, np.log(mdp.reference), mdp.initial.cumsum()),
            mdp.discount,
        )
        *floats, discount = (jnp.asarray(np.asarray(table, np.float32)) for table in tables)
        indices, at_goal = jnp.asarray(successors, jnp.int32), jnp.asarray(mdp.at_goal)
        return cls(
            indices, floats[0], floats[1], floats[2], floats[3], at_goal, discount, mdp.horizon
        )

    @property
    def reference_table(self) -> Array:
        return self.log_reference

    def compliant_states(self) -> NDArray[np.float64]:
        moves, start = (np.diff(np.float64(x), prepend=0) for x in (self.cumulative, self.initial))
        moves *= np.exp(np.float64(self.log_reference))[..., None]
        rows, successors = [start], np.ravel(self.successors)
        for _ in range(self.horizon - 1):
            moved = np.bincount(successors, np.ravel(rows[-1][:, None, None] * moves), len(start))
            rows.append(moved / moved.sum())
        return np.array(rows)

    @property
    def law(self) -> type:
        return Categorical

    @property
    def choices(self) -> int:
        return self.log_reference.shape[1]

    def reset(self, key: Array) -> Cell:
        return Cell(_pick(key, self.initial), jnp.int32(0))

    def step(self, state: Cell, action: Array, key: Array) -> tuple[Cell, Outcome]:
        pair = state.state, action[0]
        following = self.successors[*pair, _pick(key, self.cumulative[pair])]
        reward = self.reward[pair]
        score = reward * self.discount**state.time
        outcome = Outcome(reward, score, self.at_goal[state.state], jnp.bool_(False))
        return Cell(following, state.time + 1), outcome

    def sense(self, state: Cell, public: Array, time: Array) -> Cell:
        return Cell(public[0].astype(jnp.int32), time)

    def public(self, state: Cell) -> Array:
        return state.state[None]

    def reference(self, public: Array) -> Categorical:
        return Categorical(self.log_reference[public[0]])

    def public_features(self, public: Array, time: Array) -> Array:
        """One whole number for the time and the state together."""
        return time * self.initial.size + public

    def check_states(self, public: NDArray[Any]) -> None:
        if not np.isin(public, range(self.initial.size)).all():
            raise InputError(f"the state must be one of 0 to {self.initial.size - 1}")


create = Finite.create


def _pick(key: Array, cumulative: Array) -> Array:
    return jnp.sum(cumulative[:-1] <= jax.random.uniform(key) * cumulative[-1], dtype=jnp.int32)
