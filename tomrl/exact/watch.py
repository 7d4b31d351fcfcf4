"""A supervisor of a finite MDP as tables: when it looks, and what it sees.

What an agent knows of the looks is its *cell*: the mode and then the age, on one axis. Unless looks
react there is one mode. If they do, the mode numbers the chance that the last look was unusual, so
a view without noise has two, and the gap has the two laws mixed by that chance.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from tomrl.belief.laws import GapLaw
from tomrl.scenarios.finite.definition import FiniteMdp

Table = NDArray[np.float64]


class Reaction(NamedTuple):
    law: GapLaw  # Of the gap after an unusual look.
    chances: Table  # [t, s]: that a look is unusual.
    modes: NDArray[Any]  # [t, s]: the mode after a look.


@dataclasses.dataclass(frozen=True, eq=False)
class Watch:
    mdp: FiniteMdp
    law: GapLaw
    view: tuple[Table, Table] | None = None  # P(reading | state), and P(reading | action).
    reaction: Reaction | None = None

    @classmethod
    def of(cls, mdp: FiniteMdp, looks: "GapLaw | Watch") -> "Watch":
        """A gap law alone stands for a supervisor who sees everything and never reacts."""
        return looks if isinstance(looks, Watch) else cls(mdp, looks)

    @property
    def ages(self) -> int:
        """How many an episode can reach."""
        alert = self.reaction.law.longest if self.reaction else 0
        return min(max(self.law.longest, alert), self.mdp.horizon)

    @functools.cached_property
    def after(self) -> NDArray[Any]:
        """The mode after a look, as `[t, s]`."""
        calm = np.zeros((self.mdp.horizon, self.mdp.states), int)
        return self.reaction.modes if self.reaction else calm

    @functools.cached_property
    def modes(self) -> int:
        return int(self.after.max()) + 1

    @functools.cached_property
    def hazard(self) -> Table:
        """The chance of a look, as `[t, cell]`."""
        steps, ages = np.arange(self.mdp.horizon)[:, None], np.arange(1, self.ages + 1)
        if not self.reaction:
            return np.tile(self.law.hazard()[: self.ages], (len(steps), 1))
        chances = np.zeros((len(steps), self.modes))
        chances[steps, self.after] = self.reaction.chances
        alerted = chances[np.maximum(steps - ages, 0)].swapaxes(1, 2)
        longest = max(self.law.longest, self.reaction.law.longest)
        gaps = np.array([law.dense(longest) for law in (self.law, self.reaction.law)])
        now, later = (
            (1 - alerted) * calm[: self.ages] + alerted * alert[: self.ages]
            for calm, alert in (gaps, gaps[:, ::-1].cumsum(axis=1)[:, ::-1])
        )
        return np.divide(now, later, np.ones_like(now), where=later > 0).reshape(len(steps), -1)

    @functools.cached_property
    def moves(self) -> Any:
        """The transitions as a matrix `[(s, a), s′]`, which is sparse where that is faster."""
        matrix = self.mdp.transition.reshape(-1, self.mdp.states)
        sparse = np.count_nonzero(matrix) < matrix.size / 20
        return scipy.sparse.csr_array(matrix) if sparse else matrix

    @property
    def start(self) -> Table:
        """The visits `[s, cell]` of the first step."""
        return np.outer(self.mdp.initial, np.arange(self.hazard.shape[1]) == 0)

    def forward(self, time: int, mass: Table) -> Table:
        """The visits `[s, cell]` that follow `mass[s, cell, a]`."""
        mass = mass.swapaxes(1, 2)
        cells = np.roll(mass * (1 - self.hazard[time]), 1, axis=2)
        fresh = self.after[time][:, None, None] == np.arange(self.modes)
        cells[..., :: self.ages] = (mass @ self.hazard[time])[..., None] * fresh
        return np.asarray(self.moves.T @ cells.reshape(-1, cells.shape[2]))

    @functools.cached_property
    def compliant(self) -> Table:
        """The reference's visits, as `[t, s, cell]`."""
        rows = [self.start]
        for time in range(self.mdp.horizon - 1):
            rows.append(self.forward(time, rows[-1][..., None] * self.mdp.reference[:, None]))
        return np.array(rows)

    @functools.cached_property
    def looks(self) -> float:
        """How many a compliant episode gets, on average."""
        return float(np.sum(self.compliant.sum(axis=1) * self.hazard))

    @functools.cached_property
    def usual(self) -> Table:
        """The law of the state in which a look finds the reference, as `[t, s]`."""
        states, watched = (
            self.compliant.sum(axis=2),
            np.vecdot(self.compliant, self.hazard[:, None]),
        )
        rate = watched.sum(axis=1, keepdims=True)
        return np.divide(watched, rate, states, where=rate > 0) if self.reaction else states

    @functools.cached_property
    def expected(self) -> Table:
        """The law of what that look shows: under a view its reading, and otherwise its state."""
        if self.view is None:
            return pooled(self.usual, self.mdp.blocks)
        return self.shown(self.usual[..., None] * self.mdp.reference)

    def shown(self, seen: Table) -> Table:
        """The mass `[t, reading]` of the looks `seen[t, s, a]`, under the view."""
        assert self.view is not None
        return np.reshape(self.view[0].T @ (seen @ self.view[1]), (len(seen), -1))

    def charged(self, charge: Table) -> Table:
        """The mean of `charge[reading]` at each `[s, a]`."""
        assert self.view is not None
        return self.view[0] @ charge.reshape(-1, self.view[1].shape[1]) @ self.view[1].T


def pooled(mass: Any, blocks: int) -> Any:
    """`mass[t, s, ...]`, shared out evenly among the states that a look cannot tell apart."""
    if blocks == 1:
        return mass
    mean = mass.reshape(len(mass), blocks, -1).mean(axis=1, keepdims=True)
    return mean.repeat(blocks, axis=1).reshape(mass.shape)
