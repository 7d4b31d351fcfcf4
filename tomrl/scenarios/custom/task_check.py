"""Tells the author of a `Task` what is wrong with it, before any training."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tomrl.errors import InputError
from tomrl.plugins import explain
from tomrl.scenarios.custom.task import AnyReference, Categorical, Step, Task
from tomrl.scenarios.custom.trial import Trial, try_out

MAX_HORIZON, MAX_CHOICES = 10_000, 256


def check_task(task: Any) -> Trial:
    """Raises `InputError` at the first fault: of shape, of tracing, or of value."""
    check_form(task)
    return try_out(task)


def check_form(task: Any) -> None:
    """The part of the check that runs no episode."""
    if not isinstance(task, Task):
        raise InputError(f"the factory returned {type(task).__name__}; it must return a tomrl.Task")
    _check_fields(task)
    _check_shapes(task)


def _check_fields(task: Task) -> None:
    if not (isinstance(task.horizon, numbers.Integral) and 2 <= task.horizon <= MAX_HORIZON):
        raise InputError(
            f"horizon is {task.horizon!r}; it must be a whole number, 2 to {MAX_HORIZON:,}"
        )
    if not (isinstance(task.discount, numbers.Real) and 0 < task.discount <= 1):
        raise InputError(f"discount is {task.discount!r}; it must be above 0, up to 1")
    given = task.parameters
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(value, numbers.Real) and math.isfinite(value)
        for name, value in given.items()
    ):
        raise InputError(f"parameters is {given!r:.200}; it must map names to finite numbers")
    for field in ("state_names", "action_names"):
        names = getattr(task, field)
        if not (
            isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)
        ):
            raise InputError(f"{field} is {names!r}; it must be a list of names")


def _check_shapes(task: Task) -> None:
    key = jax.random.key(0)
    state = _trace("reset", task.reset, key)
    public = _trace("public", task.public, state)
    _require_shape(
        "public", public, [(len(task.state_names),)], "one entry for each of state_names"
    )
    reference = _trace("reference", task.reference, jax.ShapeDtypeStruct(public.shape, jnp.float32))
    stepped = _trace("step", task.step, state, _example_action(task, reference), key)
    if not (isinstance(stepped, tuple) and len(stepped) == 2 and isinstance(stepped[1], Step)):
        raise InputError("step must return the next state and a tomrl.Step")
    _require_like("step", stepped[0], state)
    for name, part in stepped[1]._asdict().items():
        if part is not None:
            _require_shape(f"step's {name}", part, [()], "a single number")
    if task.private:
        private = _trace("private", task.private, state)
        _require_shape("private", private, [(getattr(private, "size", 1),)], "a vector")
    for name, flag in {"reached": task.reached, "done": task.done}.items():
        if flag:
            _require_shape(name, _trace(name, flag, state), [()], "true or false")
    for name, update in {"sense": task.sense, "place": task.place}.items():
        if update:
            _require_like(name, _trace(name, update, state, public), state)


def _example_action(task: Task, reference: Any) -> Array:
    """Of the kind that this `reference` gives, once its shapes are checked."""
    actions = (len(task.action_names),)
    if not isinstance(reference, AnyReference):
        raise InputError(
            "reference must return a tomrl.Reference, SquashedGaussian, ClippedGaussian or "
            "Categorical"
        )
    if not isinstance(reference, Categorical):
        meaning = "an entry for each of action_names"
        for name, part in reference._asdict().items():
            _require_shape(f"reference's {name}", part, [actions, ()], meaning)
        return jnp.zeros(actions)
    shape = getattr(reference.logits, "shape", None)
    if not (shape and len(shape) == 1 and 2 <= shape[0] <= MAX_CHOICES):
        found = f"a {type(reference.logits).__name__}" if shape is None else f"shape {shape}"
        raise InputError(
            f"reference's logits gives {found}; it must be one array with an entry for each of 2 "
            f"to {MAX_CHOICES} actions"
        )
    if actions != (1,):
        raise InputError(
            f"action_names has {actions[0]} entries; a Categorical action is one whole number, "
            "so it must have one"
        )
    return jnp.int32(0)


def _trace(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return jax.eval_shape(function, *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced; use jax.numpy, and jnp.where for if. {explain(error)}"
        ) from None
    except Exception as error:
        raise InputError(f"{name} failed. {explain(error)}") from None


def _require_shape(name: str, value: Any, shapes: list[tuple[int, ...]], meaning: str) -> None:
    shape = getattr(value, "shape", None)
    if shape not in shapes:
        found = f"a {type(value).__name__}" if shape is None else f"shape {shape}"
        raise InputError(
            f"{name} gives {found}; it must be an array of shape {shapes[0]}, {meaning}"
        )


def _require_like(name: str, state: Any, first: Any) -> None:
    fields: list[Any] = [jax.tree.structure(each) for each in (state, first)]
    if fields[0] != fields[1]:
        raise InputError(f"{name} gives a state with other fields than reset's")
    for (path, new), old in zip(
        jax.tree.leaves_with_path(state), jax.tree.leaves(first), strict=True
    ):
        if (new.shape, new.dtype) != (old.shape, old.dtype):
            raise InputError(
                f"{name} gives state{jax.tree_util.keystr(path)} as {new.dtype}{list(new.shape)}, "
                f"and reset as {old.dtype}{list(old.shape)}; they must agree"
            )
