"""Runs a `Task` for a few episodes, to find values that cannot be and the scale of its states."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.scenarios import census
from tomrl.scenarios.custom.dynamics import Custom
from tomrl.scenarios.custom.task import Task
from tomrl.scenarios.state_list import StateList

_EPISODES = 64
_WILD = 5.0  # Half the episodes act this many of the reference's deviations out, as explorers do.
_LEAST_NOISE = 1e-6  # Of the mean. Single precision rounds less away.
_MASKED = 1e4  # A logit so far below the largest is there to forbid its action.
_INFINITE = "or the reference lacks support: one look at {} would be infinite evidence"
_CAUSES_FIRST = ("public", "private", "logits", "std", "low", "high", "span", "centre", "mean")

Seen = dict[str, NDArray[Any]]  # [episode, step, entry]
Fault = tuple[str, str, NDArray[np.bool_]]  # What, the rule that it breaks, and where.


class Trial(NamedTuple):
    """What the reference did in a few episodes."""

    centre: NDArray[np.float64]  # Of the public state.
    scale: NDArray[np.float64]
    score: float
    success: float
    longest: int  # The most steps that any episode lasted.
    choices: int  # 0 if actions are continuous.
    listed: StateList | None


def try_out(task: Task) -> Trial:
    """Raises `InputError` at the earliest value that is wrong."""
    size = len(task.state_names)
    scenario = Custom(jnp.zeros(size), jnp.ones(size), task)
    seen = jax.device_get(_episodes(scenario))
    _refuse_faults(seen)
    public, score, success = (seen[name][:_EPISODES] for name in ("public", "score", "success"))
    centre, scale = public.mean((0, 1), np.float64), public.std((0, 1), np.float64)
    scale = np.where(scale > 1e-6 * np.maximum(np.abs(centre), 1e-6), scale, 1)
    going, choices = ~seen["done"][..., 0], scenario.choices
    rows = seen["public"][going]
    few = choices and len(np.unique(rows, axis=0)) <= min(census.MOST_STATES, len(rows) / 2)
    largest = np.abs(rows).max(axis=0, initial=0)
    listed = census.list_states(scenario, jnp.where(largest > 0, largest, 1.0)) if few else None
    figures = float(score.sum(1).mean()), float(success.any(1).mean()), int(going.sum(1).max())
    return Trial(centre, scale, *figures, choices, listed)


def _refuse_faults(seen: Seen) -> None:
    """The earliest fault is the cause of the others."""
    faults = _lacking_support(seen)
    faults += [(name, "is not finite", ~np.isfinite(values)) for name, values in seen.items()]
    order = [*_CAUSES_FIRST, *seen]
    found = [
        (bad.any(axis=(0, 2)).argmax(), order.index(name), name, rule, bad)
        for name, rule, bad in faults
        if bad.any()
    ]
    if found:
        step, _, name, rule, bad = min(found, key=lambda fault: fault[:2])
        episode, entry = np.argwhere(bad[:, step])[0]
        owner = "reference's " * (name in _CAUSES_FIRST[2:])
        actor = "the reference" if episode < _EPISODES else "exploring actions"
        raise InputError(
            f"{owner}{name}[{entry}] {rule}. It is {seen[name][episode, step, entry]:g} at step "
            f"{step} under {actor}, where the public state is {seen['public'][episode, step]}"
        )


def _lacking_support(seen: Seen) -> list[Fault]:
    with np.errstate(invalid="ignore"):
        if (logits := seen.get("logits")) is not None:
            top = logits.max(axis=2, keepdims=True, where=np.isfinite(logits), initial=-np.inf)
            never = (logits == -np.inf) | (logits < top - _MASKED)
            rule = f"must give that action some chance, {_INFINITE.format('it')}"
            return [("logits", rule, never)]
        reason = _INFINITE.format("any other action")
        least = np.nan_to_num(_LEAST_NOISE * np.abs(seen.get("mean", 0)), posinf=0)
        return [
            ("std", f"must be above 0, {reason}", seen["std"] <= least),
            ("span", f"must be above 0 (high above low), {reason}", seen["span"] <= 0),
        ]


@jax.jit
def _episodes(scenario: Custom) -> dict[str, Array]:
    """Everything that the task computes."""

    def step(wildness: Array, state: Any, key: Array) -> tuple[Any, dict[str, Array]]:
        (draw_key, step_key), reference = jax.random.split(key), scenario.reference(state.public)
        action = reference.action(reference.widened(wildness).draw(draw_key))
        following, outcome = scenario.step(state, action, step_key)
        seen = {"public": state.public, "private": scenario.private_features(state)}
        given = scenario.task.reference(state.public)._asdict()
        seen |= {name: jnp.zeros_like(reference[0]) + part for name, part in given.items()}
        if "low" in given:
            seen["span"] = (seen["high"] - seen["low"]) / 2
        seen |= {"done": scenario.done(state), **outcome._asdict()}
        return following, jax.tree.map(jnp.atleast_1d, seen)

    def episode(key: Array, wildness: Array) -> dict[str, Array]:
        keys = jax.random.split(key, scenario.horizon + 1)
        return jax.lax.scan(functools.partial(step, wildness), scenario.reset(keys[0]), keys[1:])[1]

    wildness = jnp.repeat(jnp.array([1.0, _WILD]), _EPISODES)
    return jax.vmap(episode)(jax.random.split(jax.random.key(0), wildness.size), wildness)
