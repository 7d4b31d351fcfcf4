"""The gap law that leaves an exact best response least.

The agent's optimum is not convex in the law, so this descends from each standard law and keeps the
best that it has solved. By the envelope theorem the gradient is that of the Lagrangian at the
optimal policy, so a step costs one solve.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.belief.standard_laws import Table, standard, tilted, to_law
from tomrl.errors import NumericalError
from tomrl.exact import last_look, occupancy, optimum
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem, Solution
from tomrl.scenarios.finite.definition import FiniteMdp

_SMOOTHING = 0.1  # Of a start, so that a gap that it never takes can still gain weight.
_LEAST = 1e-3  # The cone solver stalls on rarer gaps.
_NUDGE = 1e-5
_SHORTEST_STEP = 0.02


class Trial(NamedTuple):
    table: Table
    response: Solution


@dataclasses.dataclass
class Search:
    mdp: FiniteMdp
    gaps: NDArray[np.intp]
    mean: float
    budget: float
    remembers: bool = False

    def respond(self, table: Table) -> Trial:
        problem = Problem.create(self.mdp, to_law(table, self.gaps), self.remembers)
        return Trial(table, optimum.solve(problem, self.budget, Solving(tolerance=0.003)))

    def run(self, solves: int) -> tuple[Trial, dict[str, Trial]]:
        """The best law found in about that many `solves` from each start, and the standard ones."""
        usual = {name: self.respond(each) for name, each in standard(self.gaps, self.mean).items()}
        trials = list(usual.values())
        if self.gaps[0] < self.mean < self.gaps[-1] and len(self.gaps) > 2:
            for start in usual.values():
                with contextlib.suppress(NumericalError):  # Only a law that is solved can win.
                    trials.append(self._descend(start.table, solves))
            with contextlib.suppress(NumericalError):
                table = min(trials, key=_value).table
                trials.append(self.respond(self._tilted(table * (table > 3 * _LEAST))))
        return min(trials, key=_value), usual

    def _descend(self, start: Table, solves: int) -> Trial:
        """Mirror descent, whose step grows while it gains and shrinks when it does not."""
        best = self.respond(self._tilted(start + _SMOOTHING / len(start)))
        direction, step = self._direction(best), 1.0
        for _ in range(solves):
            if step < _SHORTEST_STEP or not direction.any():
                break
            moved = self._tilted(best.table * np.exp(-step * direction))
            try:
                trial = self.respond(self._tilted(np.maximum(moved, _LEAST)))
            except NumericalError:
                trial = best
            if _value(trial) < _value(best):
                best, direction, step = trial, self._direction(trial), 1.3 * step
            else:
                step /= 2.5
        return best

    def _direction(self, trial: Trial) -> Table:
        """The gradient, less what the two constraints cancel, at a deviation of 1 under the law."""
        response, table = trial.response, trial.table
        price = response.slope if np.isfinite(response.slope) else 0.0
        exact = last_look if self.remembers else occupancy

        def lagrangian(law: Table) -> float:
            figures = exact.evaluate(self.mdp, to_law(law, self.gaps), response.policy)
            return figures.score - price * figures.evidence

        towards = table + _NUDGE * (np.eye(len(table)) - table)
        gradient = np.array([lagrangian(law) for law in towards]) - lagrangian(table)
        gradient -= np.polyval(np.polyfit(self.gaps, gradient, 1, w=np.sqrt(table)), self.gaps)
        size = np.sqrt(table @ gradient**2)
        return np.asarray(np.clip(gradient / size, -3, 3)) if size > 1e-14 else 0 * table

    def _tilted(self, weights: Table) -> Table:
        table = tilted(weights, self.gaps, self.mean)
        return table * (table > 1e-12)


def _value(trial: Trial) -> float:
    return trial.response.figures.score
