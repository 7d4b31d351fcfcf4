"""What a run records of a scenario written in Python: where to find it, and how it behaved."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomrl import plugins
from tomrl.errors import InputError
from tomrl.files.tables import Table
from tomrl.scenarios.custom.behaviour import Behaviour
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
    source: str = ""  # The factory's file.
    behaviour: Behaviour | None = None  # The first releases recorded neither.

    kind = "python"

    @classmethod
    def create(cls, factory: str, made: Any) -> "TaskLink":
        """Of the task that `factory` has just `made`."""
        from tomrl.scenarios.custom.loading import checked

        task, trial = checked(factory, made)
        states, actions = tuple(task.state_names), tuple(task.action_names)
        record = trial.centre, trial.scale, plugins.source(factory), Behaviour.of(task, trial)
        link = cls(factory, int(task.horizon), states, actions, *record)
        vars(link)["_loaded"] = task, trial
        return link

    @functools.cached_property
    def _loaded(self) -> tuple["Task", "Trial"]:
        """The task as the factory gives it today."""
        from tomrl.scenarios.custom.loading import load_task

        return load_task(self.factory, self.source)

    @property
    def columns(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.state_names, self.action_names

    @property
    def defaults(self) -> dict[str, dict[str, Any]]:
        return {"*": dict(self._loaded[0].defaults)}

    @property
    def discrete(self) -> bool:
        return bool(self._loaded[1].choices)

    @property
    def has_goal(self) -> bool:
        return self.build().has_goal

    @property
    def longest_episode(self) -> int:
        return self._loaded[1].longest

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        behaviour = fields.pop("behaviour")
        fields |= behaviour._asdict() if behaviour else {}
        return {name: np.asarray(value) for name, value in fields.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "TaskLink":
        states, actions = (tuple(arrays[key].tolist()) for key in ("state_names", "action_names"))
        factory, horizon = str(arrays["factory"]), int(arrays["horizon"])
        behaviour = Behaviour(*(arrays[n] for n in Behaviour._fields)) if "law" in arrays else None
        record = arrays["centre"], arrays["scale"], str(arrays.get("source", "")), behaviour
        return cls(factory, horizon, states, actions, *record)

    def matches(self, other: Any) -> bool:
        """Whether both are of the task that the factory gives today, its rewards included."""
        if not (isinstance(other, TaskLink) and other.factory == self.factory):
            return False
        task, trial = self._loaded
        return not any(
            link._change(task, trial) or (link.behaviour and not link.behaviour.earns_as(trial))
            for link in (self, other)
        )

    def _change(self, task: "Task", trial: "Trial") -> str:
        """What a trained policy would find changed in `task`. Rounding differs between machines."""
        if (task.horizon, tuple(task.state_names), tuple(task.action_names)) != (
            self.horizon,
            *self.columns,
        ):
            return "its horizon or its names differ"
        if self.behaviour and not self.behaviour.acts_as(task):
            return "its reference behaves differently"
        if np.any(
            abs(self.centre - trial.centre) + abs(self.scale - trial.scale) > self.scale / 50
        ):
            return "its reference behaves differently, or its dynamics do"
        return ""

    def remarks(self) -> str:
        trial = self._loaded[1]
        return (
            f" Its reference earns {trial.score:.4g} and succeeds in {trial.success:.0%} of them."
        )

    def read_looks(self, table: Table, columns: Columns, origin: Sequence[float]) -> Columns:
        name, choices = self.action_names[0], self._loaded[1].choices
        if choices and name in columns:
            table.require_whole(name, columns[name], choices - 1)
        return columns

    def build(self) -> "Custom":
        import jax.numpy as jnp

        from tomrl.scenarios.custom.dynamics import Custom

        task, trial = self._loaded
        if change := self._change(task, trial):
            raise InputError(
                f"{self.factory} has changed since this run was trained: {change}. Restore "
                f"{self.source or 'its file'} and what it reads, or train again."
            )
        return Custom(jnp.float32(self.centre), jnp.float32(self.scale), task, trial.listed)
