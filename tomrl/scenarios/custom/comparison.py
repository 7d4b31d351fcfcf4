"""Steps a user's environment and an adapter's view of it together, and refuses any difference."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.errors import InputError
from tomrl.evidence.distributions import Gaussian
from tomrl.scenarios.custom.dynamics import Custom
from tomrl.scenarios.custom.task import Task
from tomrl.scenarios.custom.task_check import check_form

_EPISODES = 24
_WILD = 5.0
_ROUNDING = 1e-3  # Of an entry's largest size. Two programs round a physics solver differently.


class Shown(NamedTuple):
    """What an environment answers to an action."""

    observation: Array
    reward: Array
    end: Array  # A time limit is no end.


class Original(NamedTuple):
    """The environment as its owner steps it. Each function handles a batch of episodes.

    `step(state, action, key)` gives the next state, what was `Shown`, whether that observation is
    of this episode and not of a restart, and whether the episode is over for any reason.
    """

    name: str
    reset: Callable[[Array], Any]
    step: Callable[[Any, Array, Array], tuple[Any, Shown, Array, Array]]


class View(NamedTuple):
    """The environment as the adapter steps it, before any private goal. Also for a batch."""

    adopt: Callable[[Any], Any]  # Its state, for a state of the original.
    step: Callable[[Any, Array, Array], tuple[Any, Shown]]
    restarted: Callable[[Any, Any, Any], Array]  # From the first state, the last one and the next.


def compare(task: Task, original: Original, view: View) -> None:
    """Raises `InputError` at the first step on which the two differ, the last one included.

    The view runs on from its own state while the two agree exactly. After a difference within
    rounding it takes the original's state, since chaotic dynamics would magnify that difference.
    """
    check_form(task)
    act, theirs, ours = jax.jit(_actor(task)), jax.jit(original.step), jax.jit(view.step)
    adopt, restarted = jax.jit(view.adopt), jax.jit(view.restarted)
    state = jax.jit(original.reset)(jax.random.split(jax.random.key(0), _EPISODES))
    own = first = adopt(state)
    going, largest = np.ones(_EPISODES, bool), dict.fromkeys(Shown._fields, np.zeros(()))
    for time in range(task.horizon):
        action, keys = act(own, time)
        state, *answer = theirs(state, action, keys)
        following, found = ours(own, action, keys)
        (wanted, visible, over), found = jax.device_get((answer, found))
        exact = True
        for name in Shown._fields:
            want, got = (np.reshape(getattr(x, name), (_EPISODES, -1)) for x in (wanted, found))
            rows = going & visible if name == "observation" else going
            want, got = want[rows].astype(float), got[rows].astype(float)
            size = np.abs(want).max(axis=0, initial=0, where=np.isfinite(want))
            largest[name] = np.maximum(largest[name], size)
            close = np.isclose(got, want, 0, _ROUNDING * largest[name] + 1e-6, equal_nan=True)
            if not close.all():
                row, entry = np.argwhere(~close)[0]
                what = f"{name}[{entry}]" if name == "observation" else name
                raise InputError(
                    f"{original.name} cannot be adapted faithfully. On step {time + 1} its {what} "
                    f"is {want[row, entry]:g}, and the adapter's is {got[row, entry]:g}. Pass it "
                    "without the wrapper that does this, or write a tomrl.Task"
                )
            exact &= np.array_equal(want, got)
        if (going & np.asarray(restarted(first, own, following))).any():
            raise InputError(
                f"{original.name} restarts an episode by itself on step {time + 1}, which hides "
                "the last state. Pass it without the wrapper that does this, or write a tomrl.Task"
            )
        if not (going := going & ~over).any():
            return
        own = following if exact else adopt(state)


def _actor(task: Task) -> Callable[[Any, Array], tuple[Array, Array]]:
    """Episodes follow the reference, follow it wildly, or hold one action from all its range.

    Held actions reach the bounds, and the ends of episodes that the reference avoids.
    """
    scenario = Custom.unscaled(task)

    def act(state: Any, episode: Array, time: Array) -> tuple[Array, Array]:
        own_key = jax.random.fold_in(jax.random.key(1), episode)
        draw_key, step_key = jax.random.split(jax.random.fold_in(own_key, time))
        reference = scenario.reference(jnp.float32(task.public(state)))
        drawn = reference.widened(jnp.where(episode % 3, _WILD, 1.0)).sample(draw_key)
        holds = episode % 3 == 2
        if isinstance(reference, Gaussian):
            share = jnp.clip(jax.random.normal(own_key, drawn.shape), -1, 1)
            return jnp.where(holds, reference.centre + reference.span * share, drawn), step_key
        return jnp.where(holds, episode // 3 % scenario.choices, drawn[0]), step_key

    return lambda state, time: jax.vmap(act, (0, 0, None))(state, jnp.arange(_EPISODES), time)
