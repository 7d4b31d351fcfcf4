"""Calls a user's factory, and checks its task unless it is the one that was checked before.

Weights in a file or in a notebook's variable can change while the factory stays the same function.
So the factory is called anew each time, and a task is known by the program that it compiles to.
"""

import dataclasses
import hashlib
from typing import Any

import jax
from jax import Array

from tomrl import plugins
from tomrl.scenarios.custom.dynamics import Custom
from tomrl.scenarios.custom.task import Task
from tomrl.scenarios.custom.task_check import check_form
from tomrl.scenarios.custom.trial import Trial, try_out

# Each factory's last task. JAX reuses what it has compiled only for the very same object.
_last: dict[str, tuple[str, Task, Trial]] = {}


def load_task(factory: str, trained_with: str | None = None) -> tuple[Task, Trial]:
    """The task that `factory` gives now. `trained_with` is as for `plugins.find`."""
    with plugins.blaming(f"--scenario={factory}"):
        task = plugins.find(factory, trained_with)()
    return checked(factory, task)


def checked(factory: str, task: Any) -> tuple[Task, Trial]:
    """What `factory` has given, if it is a sound task."""
    with plugins.blaming(f"--scenario={factory}"):
        check_form(task)
        fingerprint = _fingerprint(task)
        if factory not in _last or _last[factory][0] != fingerprint:
            task = dataclasses.replace(task)  # The factory may return one object every time.
            _last[factory] = fingerprint, task, try_out(task)
        return _last[factory][1:]


def _fingerprint(task: Task) -> str:
    """A hash of its fields, and of all its functions with the constants in them."""
    scenario = Custom.unscaled(task)

    def everything(key: Array) -> Any:
        state = scenario.reset(key)
        reference = scenario.reference(state.public)
        stepped = scenario.step(state, reference.sample(key), key)
        private = scenario.private_features(state), scenario.reached(state)
        return reference, stepped, private, task.sense and task.sense(state.state, state.public)

    program = jax.jit(everything).lower(jax.random.key(0)).as_text()
    fields = [value for value in vars(task).values() if not callable(value)]
    return hashlib.sha256(f"{fields}{program}".encode()).hexdigest()
