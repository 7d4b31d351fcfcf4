"""A sample of what a task did when a run was trained, to tell later whether it has changed."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from tomrl.scenarios.custom.task import Task
    from tomrl.scenarios.custom.trial import Trial

_SHIFT = 0.02  # Of the reference's noise, or in a log probability: at most 0.0004 nats per look.
_ROUNDING = 1e-6


class Behaviour(NamedTuple):
    probes: NDArray[Any]  # [probe, entry]: public states.
    law: NDArray[Any]  # The name of the reference's distribution.
    parameters: NDArray[Any]  # [parameter, probe, action]: those of that distribution.
    earned: NDArray[Any]  # As in `Trial`.

    @classmethod
    def of(cls, task: "Task", trial: "Trial") -> "Behaviour":
        return cls(trial.probes, *_reference_at(task, trial.probes), trial.earned)

    def acts_as(self, task: "Task") -> bool:
        """Whether the reference of `task` has the recorded distribution at every probe."""
        law, parameters = _reference_at(task, self.probes)
        if law != self.law or parameters.shape != self.parameters.shape:
            return False
        unit = np.ones(())
        if law != "Categorical":
            _, std, _, span = self.parameters
            unit = np.stack([std, std, *[span * np.minimum(std, 1)] * 2])
        allowed = _SHIFT * unit + _ROUNDING * np.abs(parameters)
        return bool(np.all(np.abs(parameters - self.parameters) <= allowed))

    def earns_as(self, trial: "Trial") -> bool:
        """Whether the same episodes earn the same, by a paired test.

        Chaotic dynamics turn another machine's rounding into other episodes, but of the same mean.
        """
        change = trial.earned - self.earned
        chance = 4 * change.std(axis=0) / np.sqrt(len(change))
        rounding = 1e-3 * np.abs(self.earned).mean(axis=0)
        return bool(np.all(np.abs(change.mean(axis=0)) <= chance + rounding))


def _reference_at(task: "Task", probes: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    from tomrl.scenarios.custom.trial import reference_at

    reference = reference_at(task, probes)
    return np.array(type(reference).__name__), np.stack(reference)
