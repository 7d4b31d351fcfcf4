"""The definition of a finite MDP, in plain numbers, and the built-in `corridor` and `grid`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.table import Table
from tomrl.scenarios.definition import Columns, Definition

MAX_CELLS = 50_000_000  # Of a policy, which is a table over time, state, age and action.
_MOVES = np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)])  # Stay, east, north, west, south.


@dataclasses.dataclass(frozen=True, eq=False)
class FiniteMdp(Definition):
    transition: NDArray[np.float64]  # [s, a, s′]
    reward: NDArray[np.float64]  # [s, a]
    reference: NDArray[np.float64]  # [s, a]
    initial: NDArray[np.float64]
    goal: NDArray[np.int64]  # States.
    horizon: int
    discount: float

    kind, tabular = "finite", True
    columns: ClassVar = ("state",), ("action",)

    @property
    def states(self) -> int:
        return len(self.initial)

    @property
    def actions(self) -> int:
        return int(self.reward.shape[1])

    @property
    def public(self) -> NDArray[Any]:
        """What a look at each state shows under the full view, as `[s, ·]`."""
        return np.arange(self.states)[:, None]

    @property
    def has_goal(self) -> bool:
        return bool(self.at_goal.any())

    @property
    def at_goal(self) -> NDArray[np.bool_]:
        return np.isin(np.arange(self.states), self.goal)

    @property
    def defaults(self) -> dict[str, dict[str, Any]]:
        shared = {
            "updates": 500 * self.horizon,
            "envs": 256,
            "multiplier": 1.0,
            "budget_aim": 0.99,
            "multiplier_cap": 1e9,  # Rewards come in any unit.
            "multiplier_rate": 0.3,
            "temperature_floor": 0.0,
            "classifier_episodes": 1,
            "ratio_floor": -30.0,
            "ratio_cap": 1e3,
        }
        return {
            "*": shared,
            "selfish": {"updates": shared["updates"], "temperature_floor": 0.0},
            "tom-literal": {"classifier_episodes": 300, "multiplier_rate": 0.01},
        }

    def successors(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Next states and their probabilities as `[s, a, n]`, padded with zero probability."""
        count = np.count_nonzero(self.transition, axis=2).max()
        order = np.argsort(-self.transition, axis=2, kind="stable")[..., :count]
        return order, np.take_along_axis(self.transition, order, axis=2)

    def cells(self, ages: int, remembers: bool = False) -> int:
        """The entries of a policy's table."""
        return self.horizon * self.reward.size * ages * (self.reward.size + 1 if remembers else 1)

    def check_size(self, ages: int, remembers: bool = False) -> None:
        if (cells := self.cells(ages, remembers)) > MAX_CELLS:
            lasts = f" × {self.reward.size + 1} last looks (--evidence)" * remembers
            raise InputError(
                f"horizon {self.horizon} × {self.states} states × {ages} ages (--gaps) × "
                f"{self.actions} actions{lasts} is {cells:,} cells; the limit is {MAX_CELLS:,}"
            )

    def read_looks(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        table.require_whole("state", columns["state"], self.states - 1)
        if "action" in columns:
            table.require_whole("action", columns["action"], self.actions - 1)
        return columns

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "FiniteMdp":
        values: list[Any] = [arrays[field.name] for field in dataclasses.fields(cls)]
        return cls(*(value if value.ndim else value.item() for value in values))


def corridor() -> FiniteMdp:
    """Four cells in a row. The reference hugs the first, and the last pays 1 a step."""
    cells = np.arange(4)
    targets = np.clip(cells[:, None] + [-1, 0, 1], 0, 3)
    reward = np.outer(cells == 3, np.ones(3))
    reference = np.tile([0.7, 0.2, 0.1], (4, 1))
    return FiniteMdp(_slipping(targets, 0.1), reward, reference, np.eye(4)[0], cells[3:], 30, 1.0)


def grid() -> FiniteMdp:
    """A 7 × 7 lake less two fountains, patrolled round its edge. Its centre pays 1 a step."""
    cells = [(x, y) for y in range(7) for x in range(7) if (x, y) not in ((2, 4), (4, 2))]
    index = {cell: state for state, cell in enumerate(cells)}
    targets = np.array(
        [[index.get((x + dx, y + dy), index[x, y]) for dx, dy in _MOVES] for x, y in cells]
    )
    reference = np.tile([0.07, 0.01, 0.01, 0.01, 0.01], (len(cells), 1))
    for state, (x, y) in enumerate(cells):
        ahead = [y == 0 and x < 6, x == 6 and y < 6, y == 6 and x > 0, x == 0]
        to_edge = [6 - x, 6 - y, x, y]
        reference[state, 1 + (ahead.index(True) if any(ahead) else np.argmin(to_edge))] = 0.9
    goal = np.array([index[3, 3]])
    reward = np.outer(np.arange(len(cells)) == goal, np.ones(len(_MOVES)))
    initial = np.where(np.arange(len(cells)) < 3, 1 / 3, 0.0)
    return FiniteMdp(_slipping(targets, 0.05), reward, reference, initial, goal, 60, 0.99)


def random_mdp(
    seed: int, states: int, actions: int = 3, horizon: int = 30, successors: int = 3
) -> FiniteMdp:
    """Each action leads to a few states at random, and a tenth of the states pay 1 a step."""
    random = np.random.default_rng(seed)
    order = random.random((states, actions, states)).argsort(axis=2)[..., :successors]
    transition = np.zeros((states, actions, states))
    np.put_along_axis(transition, order, random.dirichlet(np.ones(successors), order.shape[:2]), 2)
    reference = 0.9 * random.dirichlet(np.ones(actions), states) + 0.1 / actions
    goal = np.arange(states - max(states // 10, 1), states)
    reward = np.outer(np.arange(states) >= goal[0], np.ones(actions))
    return FiniteMdp(transition, reward, reference, np.eye(states)[0], goal, horizon, 1.0)


def _slipping(targets: NDArray[Any], slip: float) -> NDArray[np.float64]:
    """Each action reaches its target, unless it slips and stays."""
    stay = np.eye(len(targets))
    return (1 - slip) * stay[targets] + slip * stay[:, None]
