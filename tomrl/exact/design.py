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

from tomrl.belief.standard_laws import Table, paced, standard, tilted, to_law
from tomrl.errors import NumericalError
from tomrl.exact import last_look, occupancy, optimum
from tomrl.exact.options import Solving
from tomrl.exact.solution import Problem, Solution
from tomrl.exact.watch import Reaction, Watch
from tomrl.scenarios.finite.definition import FiniteMdp

_SMOOTHING = 0.1  # Of a start, so that a gap that it never takes can still gain weight.
_LEAST = 1e-3  # The cone solver stalls on rarer gaps.
_NUDGE = 1e-5
_SHORTEST_STEP = 0.02


class Trial(NamedTuple):
    table: Table
    response: Solution
    watch: Watch


@dataclasses.dataclass
class Search:
    mdp: FiniteMdp
    gaps: NDArray[np.intp]
    mean: float
    budget: float
    remembers: bool = False
    view: tuple[Table, Table] | None = None

    def respond(self, table: Table) -> Trial:
        problem = Problem.create(self.mdp, self._watch(table), self.remembers)
        response = optimum.solve(problem, self.budget, Solving(tolerance=0.003))
        return Trial(table, response, problem.watch)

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
            try:
                moved = self._tilted(best.table * np.exp(-step * direction))
                trial = self.respond(self._tilted(np.maximum(moved, _LEAST)))
            except NumericalError:
                trial = best
            if _value(trial) < _value(best):
                best, direction, step = trial, self._direction(trial), 1.3 * step
            else:
                step /= 2.5
        return best

    def _direction(self, trial: Trial) -> Table:
        """The gradient, less what the constraints cancel, at a deviation of 1 under the law."""
        response, table, used = trial.response, trial.table, self._used(trial)
        price = response.slope if np.isfinite(response.slope) else 0.0
        exact = last_look if self.remembers else occupancy

        def measured(weights: Table) -> tuple[float, float]:
            watch = self._watch(weights)
            figures = exact.evaluate(self.mdp, watch, response.policy)
            return figures.score - price * figures.evidence, self._held(watch)

        nudged = np.array([measured(each) for each in table + _NUDGE * np.eye(len(table))])
        (gradient, held), weights = (nudged - measured(table)).T / used, table * used
        gradient -= held * (weights @ (gradient * held)) / max(weights @ held**2, 1e-300)
        size = np.sqrt(weights @ gradient**2)
        return np.asarray(np.clip(gradient / size, -3, 3)) if size > 1e-14 else 0 * table

    def _watch(self, table: Table) -> Watch:
        return Watch(self.mdp, to_law(table / table.sum(), self.gaps), self.view)

    def _held(self, watch: Watch) -> float:
        """What all the laws of the search have in common."""
        return watch.law.mean

    def _used(self, trial: Trial) -> Table:
        """For each entry of the table, the share of gaps that its law draws."""
        return np.ones(len(trial.table))

    def _tilted(self, weights: Table) -> Table:
        table = tilted(weights, self.gaps, self.mean)
        return table * (table > 1e-12)


@dataclasses.dataclass(kw_only=True)
class Reacting(Search):
    """Over two laws at once. A table holds the calm one, and then one on the `reaction`'s gaps."""

    reaction: Reaction
    looks: float  # Of a compliant episode, under every pair of laws.

    def best(self, starts: list[Table], solves: int) -> Trial | None:
        """From each of these calm laws. None if the calm gaps cannot make up for the others."""
        trials = []
        for start in starts:
            with contextlib.suppress(NumericalError):
                trials.append(
                    self._descend(np.append(start, self.reaction.law.probability), solves)
                )
        with contextlib.suppress(NumericalError):
            for table in [min(trials, key=_value).table] if trials else []:
                trials.append(self.respond(self._tilted(table * (table > 3 * _LEAST))))
        return min(trials, key=_value, default=None)

    def _watch(self, table: Table) -> Watch:
        calm, alert = np.split(table, [len(self.gaps)])
        law = to_law(alert / alert.sum(), np.array(self.reaction.law.gaps))
        return dataclasses.replace(super()._watch(calm), reaction=self.reaction._replace(law=law))

    def _held(self, watch: Watch) -> float:
        return watch.looks

    def _used(self, trial: Trial) -> Table:
        watch = trial.watch
        looked = np.vecdot(watch.compliant, watch.hazard[:, None])
        alerts = np.clip(np.sum(looked * self.reaction.chances) / watch.looks, 0.01, 0.99)
        return np.where(np.arange(len(trial.table)) < len(self.gaps), 1 - alerts, alerts)

    def _tilted(self, weights: Table) -> Table:
        calm, alert = np.split(weights, [len(self.gaps)])
        calm = paced(calm, self.gaps, lambda x: self._watch(np.append(x, alert)).looks, self.looks)
        return np.append(calm * (calm > 1e-12), alert / alert.sum())


def _value(trial: Trial) -> float:
    return trial.response.figures.score
