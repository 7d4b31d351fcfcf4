"""A task of the `line` family as a finite MDP, on a grid as fine as its noise."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.scenarios.finite.definition import FiniteMdp

Table = NDArray[np.float64]

STEP = 0.05
PUSHES = np.linspace(-0.995, 0.995, 21)  # The actions, as tanh(u).
_CELLS = np.arange(-22, 33)  # More of them on the side of the reward.


@dataclasses.dataclass(frozen=True, eq=False)
class Grid(FiniteMdp):
    """State s lies at `points[s % len(points)]`. A second block follows a one-off reward."""

    points: Table

    @property
    def blocks(self) -> int:
        return self.states // len(self.points)

    @property
    def public(self) -> Table:
        return np.tile(self.points, self.blocks)[:, None]


def bell(points: Table, centres: Any, std: float) -> Table:
    """`[centre, point]`: a normal law on evenly spaced `points`, about each of `centres`."""
    exponent = -0.5 * ((points - np.asarray(centres)[..., None]) / std) ** 2
    weights = np.exp(exponent - exponent.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def points(goal: float, target: float) -> Table:
    """The `goal` falls on the edge of a cell."""
    return math.copysign(STEP, target) * (_CELLS + (goal / STEP + 0.5) % 1)


def push_chances(std: float) -> Table:
    """The reference's law of `PUSHES`."""
    density = np.exp(-0.5 * (np.arctanh(PUSHES) / std) ** 2) / (1 - PUSHES**2)
    return np.asarray(density / density.sum())


def remembering(transition: Table, at_goal: NDArray[np.bool_]) -> Table:
    """The transitions of two blocks of states: before a step has begun at the goal, and after."""
    there = at_goal[:, None, None]
    before = np.concatenate([transition * ~there, transition * there], axis=2)
    return np.concatenate([before, np.concatenate([0 * transition, transition], axis=2)])
