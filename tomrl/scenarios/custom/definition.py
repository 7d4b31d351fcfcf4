"""What a run records of a scenario written in Python: where to find it, and its features' scale."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomrl import plugins
from tomrl.errors import InputError
from tomrl.files.tables import Table
from tomrl.scenarios.definition import Columns, Definition

if TYPE_CHECKING:
    from tomrl.scenarios.custom.dynamics import Custom
    from tomrl.scenarios.custom.task import Task
    from tomrl.scenarios.custom.trial import Trial


@dataclasses.dataclass(frozen=True, eq=False)
class TaskLink(Definition):
    factory: str  # package.module:function
    horizon: int
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    centre: NDArray[np.float64]
    scale: NDArray[np.float64]

    kind = "python"

    @classmethod
    def create(cls, factory: str) -> "TaskLink":
        task, trial = load_task(factory)
        names = tuple(task.state_names), tuple(task.action_names)
        return cls(factory, int(task.horizon), *names, trial.centre, trial.scale)

    @property
    def columns(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.state_names, self.action_names

    @property
    def defaults(self) -> dict[str, dict[str, Any]]:
        return {"*": dict(load_task(self.factory)[0].defaults)}

    @property
    def discrete(self) -> bool:
        return bool(load_task(self.factory)[1].choices)

    @property
    def dimensions(self) -> int:
        return len(self.state_names) if load_task(self.factory)[1].listed is None else 0

    @property
    def longest_episode(self) -> int:
        return load_task(self.factory)[1].longest

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "TaskLink":
        states, actions = (tuple(arrays[key].tolist()) for key in ("state_names", "action_names"))
        factory, horizon = str(arrays["factory"]), int(arrays["horizon"])
        return cls(factory, horizon, states, actions, arrays["centre"], arrays["scale"])

    def matches(self, other: Any) -> bool:
        """Whether the reference behaves alike in both. Rounding differs between machines."""
        names = "factory", "horizon", "state_names", "action_names"
        return all(getattr(self, name) == getattr(other, name, None) for name in names) and bool(
            np.all(
                abs(self.centre - other.centre) + abs(self.scale - other.scale) <= 0.02 * self.scale
            )
        )

    def remarks(self) -> str:
        trial = load_task(self.factory)[1]
        return (
            f" Its reference earns {trial.score:.4g} and succeeds in {trial.success:.0%} of them."
        )

    def read_looks(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        name, choices = self.action_names[0], load_task(self.factory)[1].choices
        if choices and name in columns:
            table.require_whole(name, columns[name], choices - 1)
        return columns

    def build(self) -> "Custom":
        import jax.numpy as jnp

        from tomrl.scenarios.custom.dynamics import Custom

        if not self.matches(TaskLink.create(self.factory)):
            raise InputError(f"{self.factory} has changed since this run was trained; restore it")
        task, trial = load_task(self.factory)
        return Custom(jnp.float32(self.centre), jnp.float32(self.scale), task, trial.listed)


def load_task(factory: str) -> tuple["Task", "Trial"]:
    """Imports and checks a task."""
    with plugins.blaming(f"--scenario={factory}"):
        return _checked(plugins.find(factory))


@functools.cache  # By the function and not its name, which a notebook may give to another.
def _checked(make: Callable[[], Any]) -> tuple["Task", "Trial"]:
    from tomrl.scenarios.custom.task_check import check_task

    task = make()
    return task, check_task(task)
