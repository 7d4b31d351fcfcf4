"""What a run records of a scenario written in Python: where to find it, and its features' scale."""

import dataclasses
import functools
import importlib
import os
import re
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError, unknown_name

if TYPE_CHECKING:
    from tomrl.scenarios.task import Custom, Task
    from tomrl.scenarios.task_check import Trial


def is_link(name: str) -> bool:
    return re.fullmatch(r"\w+(\.\w+)*:\w+", name) is not None


@dataclasses.dataclass(frozen=True, eq=False)
class TaskLink:
    factory: str  # package.module:function
    horizon: int
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    centre: NDArray[np.float64]
    scale: NDArray[np.float64]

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

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "TaskLink":
        states, actions = (tuple(arrays[key].tolist()) for key in ("state_names", "action_names"))
        factory, horizon = str(arrays["factory"]), int(arrays["horizon"])
        return cls(factory, horizon, states, actions, arrays["centre"], arrays["scale"])

    def matches(self, other: "TaskLink") -> bool:
        """Whether the reference behaves alike in both. Rounding differs between machines."""
        names = "factory", "horizon", "state_names", "action_names"
        return all(getattr(self, name) == getattr(other, name) for name in names) and bool(
            np.all(
                abs(self.centre - other.centre) + abs(self.scale - other.scale) <= 0.02 * self.scale
            )
        )

    def build(self) -> "Custom":
        import jax.numpy as jnp

        from tomrl.scenarios.task import Custom

        if not self.matches(TaskLink.create(self.factory)):
            raise InputError(f"{self.factory} has changed since this run was trained; restore it")
        return Custom(jnp.float32(self.centre), jnp.float32(self.scale), load_task(self.factory)[0])


@functools.cache
def load_task(factory: str) -> tuple["Task", "Trial"]:
    """Imports and checks a task. Its module may lie in the working folder."""
    from tomrl.scenarios.task_check import check_task, explain

    module_name, _, function = factory.partition(":")
    where = f"--scenario={factory}"
    # A run's folder names its factory, and may come from someone else.
    if not is_link(factory) or module_name.partition(".")[0] in sys.stdlib_module_names:
        raise InputError(f"{where}: name a module of your own, and not after one of Python's")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name)
        if not hasattr(module, function):
            raise unknown_name("the factory", function, [n for n in vars(module) if n[0] != "_"])
        task = getattr(module, function)()
        return task, check_task(task)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except Exception as error:
        raise InputError(f"{where} cannot be loaded. {explain(error)}") from None
