"""Tells the author of a `Task` what is wrong with it, before any training."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.plugins import explain
from tomrl.scenarios.custom.dynamics import Custom
from tomrl.scenarios.custom.task import Reference, SquashedGaussian, Step, Task

MAX_HORIZON = 10_000
_EPISODES = 64
_INFINITE = "one look at any other action would be infinite evidence"
_WILD = 5.0  # Half the episodes act this many of the reference's deviations out, as explorers do.


class Trial(NamedTuple):
    """What the reference did in a few episodes."""

    centre: NDArray[np.float64]  # Of the public state.
    scale: NDArray[np.float64]
    score: float
    success: float


def check_task(task: Any) -> Trial:
    """Raises `InputError` at the first fault: of shape, of tracing, or of value."""
    if not isinstance(task, Task):
        raise InputError(f"the factory returned {type(task).__name__}; it must return a tomrl.Task")
    _check_fields(task)
    _check_shapes(task)
    size = len(task.state_names)
    seen = jax.device_get(_try_out(Custom(jnp.zeros(size), jnp.ones(size), task)))
    faults = [(name, "is not finite", ~np.isfinite(values)) for name, values in seen.items()]
    for name, hint in {"reference's std": "", "reference's span": " (high above low)"}.items():
        rule = f"must be above 0{hint}, or the reference lacks support: {_INFINITE}"
        faults.append((name, rule, seen[name] <= 0))
    # The earliest fault is the cause of the others.
    order = ["public", "private", *(f"reference's {n}" for n in ("std", "span", "centre", "mean"))]
    found = [
        (bad.any(axis=(0, 2)).argmax(), (order + list(seen)).index(name), name, rule, bad)
        for name, rule, bad in faults
        if bad.any()
    ]
    if found:
        step, _, name, rule, bad = min(found, key=lambda fault: fault[:2])
        episode, entry = np.argwhere(bad[:, step])[0]
        actor = "the reference" if episode < _EPISODES else "exploring actions"
        raise InputError(
            f"{name}[{entry}] {rule}. It is {seen[name][episode, step, entry]:g} at step {step} "
            f"under {actor}, where the public state is {seen['public'][episode, step]}"
        )
    public, score, success = (seen[name][:_EPISODES] for name in ("public", "score", "success"))
    centre, scale = public.mean((0, 1), np.float64), public.std((0, 1), np.float64)
    moving = scale > 1e-6 * np.maximum(np.abs(centre), 1e-6)
    return Trial(
        centre, np.where(moving, scale, 1), float(score.sum(1).mean()), float(success.any(1).mean())
    )


def _check_fields(task: Task) -> None:
    if not (isinstance(task.horizon, numbers.Integral) and 2 <= task.horizon <= MAX_HORIZON):
        raise InputError(
            f"horizon is {task.horizon!r}; it must be a whole number, 2 to {MAX_HORIZON:,}"
        )
    if not (isinstance(task.discount, numbers.Real) and 0 < task.discount <= 1):
        raise InputError(f"discount is {task.discount!r}; it must be above 0, up to 1")
    for field in ("state_names", "action_names"):
        names = getattr(task, field)
        if not (
            isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)
        ):
            raise InputError(f"{field} is {names!r}; it must be a list of names")


def _check_shapes(task: Task) -> None:
    key, actions = jax.random.key(0), (len(task.action_names),)
    state = _trace("reset", task.reset, key)
    public = _trace("public", task.public, state)
    _require_shape(
        "public", public, [(len(task.state_names),)], "one entry for each of state_names"
    )
    reference = _trace("reference", task.reference, jax.ShapeDtypeStruct(public.shape, jnp.float32))
    if not isinstance(reference, Reference | SquashedGaussian):
        raise InputError("reference must return a tomrl.Reference or a tomrl.SquashedGaussian")
    for name, part in reference._asdict().items():
        _require_shape(
            f"reference's {name}", part, [actions, ()], "an entry for each of action_names"
        )
    stepped = _trace("step", task.step, state, jnp.zeros(actions), key)
    if not (isinstance(stepped, tuple) and len(stepped) == 2 and isinstance(stepped[1], Step)):
        raise InputError("step must return the next state and a tomrl.Step")
    _require_like("step", stepped[0], state)
    for name, part in stepped[1]._asdict().items():
        if part is not None:
            _require_shape(f"step's {name}", part, [()], "a single number")
    if task.private:
        private = _trace("private", task.private, state)
        _require_shape("private", private, [(getattr(private, "size", 1),)], "a vector")
    if task.reached:
        _require_shape("reached", _trace("reached", task.reached, state), [()], "true or false")
    if task.sense:
        _require_like("sense", _trace("sense", task.sense, state, public), state)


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


@jax.jit
def _try_out(scenario: Custom) -> dict[str, Array]:
    """Everything that the task computes, as `[episode, step, entry]`."""

    def step(wildness: Array, state: Any, key: Array) -> tuple[Any, dict[str, Array]]:
        (draw_key, step_key), reference = jax.random.split(key), scenario.reference(state.public)
        following, outcome = scenario.step(
            state,
            reference.action(reference._replace(std=wildness * reference.std).draw(draw_key)),
            step_key,
        )
        seen = {"public": state.public, "private": scenario.private_features(state)}
        seen |= {f"reference's {name}": getattr(reference, name) for name in reference._fields}
        return following, jax.tree.map(jnp.atleast_1d, seen | outcome._asdict())

    def episode(key: Array, wildness: Array) -> dict[str, Array]:
        keys = jax.random.split(key, scenario.horizon + 1)
        return jax.lax.scan(functools.partial(step, wildness), scenario.reset(keys[0]), keys[1:])[1]

    wildness = jnp.repeat(jnp.array([1.0, _WILD]), _EPISODES)
    return jax.vmap(episode)(jax.random.split(jax.random.key(0), wildness.size), wildness)
