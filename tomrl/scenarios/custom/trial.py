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
from tomrl.scenarios.custom.task import ClippedGaussian, Reference, Task
from tomrl.scenarios.state_list import StateList

_EPISODES = 64
_WILD = 5.0  # Half the episodes act this many of the reference's deviations out, as explorers do.
_LEAST_NOISE = 1e-6  # Of the mean. Single precision rounds less away.
_LEAST_WIDE_NOISE = 1e-5  # Of a range's middle, from which a clipped action is measured.
_LEAST_SHARE = 1e-15  # Of the range. Single precision cannot square less.
_PROBES = 512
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
    probes: NDArray[np.float32]  # [probe, entry]: public states that it or an explorer met.
    earned: NDArray[np.float64]  # [episode, 2]: the sums of the reward and of the score.


def try_out(task: Task) -> Trial:
    """Raises `InputError` at the earliest value that is wrong."""
    scenario = Custom.unscaled(task)
    seen = jax.device_get(_episodes(scenario))
    _refuse_faults(task, seen)
    public, score, success = (seen[name][:_EPISODES] for name in ("public", "score", "success"))
    centre, scale = public.mean((0, 1), np.float64), public.std((0, 1), np.float64)
    scale = np.where(scale > 1e-6 * np.maximum(np.abs(centre), 1e-6), scale, 1)
    going, choices = ~seen["done"][..., 0], scenario.choices
    rows = seen["public"][going]
    distinct = np.unique(rows, axis=0)
    few = choices and len(distinct) <= min(census.MOST_STATES, len(rows) / 2)
    largest = np.abs(rows).max(axis=0, initial=0)
    listed = census.list_states(scenario, jnp.where(largest > 0, largest, 1.0)) if few else None
    figures = float(score.sum(1).mean()), float(success.any(1).mean()), int(going.sum(1).max())
    probes = np.random.default_rng(0).permutation(distinct)[:_PROBES]
    earned = np.hstack([seen[name].sum(1, np.float64) for name in ("reward", "score")])
    return Trial(centre, scale, *figures, choices, listed, probes, earned)


def _refuse_faults(task: Task, seen: Seen) -> None:
    """The earliest fault is the cause of the others."""
    faults = _lacking_support(seen) + _lost_to_rounding(task, seen)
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


def _lost_to_rounding(task: Task, seen: Seen) -> list[Fault]:
    """An action is computed as the middle of its range plus an offset, in single precision."""
    kind = type(jax.eval_shape(task.reference, seen["public"][0, 0]))
    with np.errstate(invalid="ignore", over="ignore"):
        if kind is Reference:
            lost = seen["span"] * seen["std"] < _LEAST_NOISE * np.abs(seen["centre"])
            return [("centre", "is too large for the noise, which rounding would lose", lost)]
        if kind is not ClippedGaussian:
            return []
        middle = seen["low"] / 2 + seen["high"] / 2
        cancelled = np.minimum(np.abs(middle), np.abs(seen["mean"] - middle))
        lost = seen["std"] < np.maximum(_LEAST_WIDE_NOISE * cancelled, _LEAST_SHARE * seen["span"])
    rule = (
        "makes the range too wide for the noise, so rounding would change the actions. Where there "
        f"is no real bound, give one that no action nears, within {1 / _LEAST_WIDE_NOISE:,.0f} "
        "times std of the mean"
    )
    lost, above = lost & (seen["std"] > 0), middle >= seen["mean"]
    return [("high", rule, lost & above), ("low", rule, lost & ~above)]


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


@functools.partial(jax.jit, static_argnums=0)
def reference_at(task: Task, states: Array) -> Any:
    """Its distribution at each of these public states."""
    return jax.vmap(Custom.unscaled(task).reference)(states)
