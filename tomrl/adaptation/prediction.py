"""How well a simulator predicts each step of a log from the one before.

Several copies of the simulator follow the log. Before each step they are moved to the logged state,
and whatever a look does not show, such as the speed of a rotor, they carry along themselves.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels
from tomrl.scenarios.adapted.dynamics import residual_inputs
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.step_log import Steps

Floats = NDArray[np.float64]

COPIES, _STARTS = 16, 1024
_PROBE = 0.02  # In spreads. Slopes are differences, so a simulator need not be differentiable.
_PLACINGS = 6  # One may not get there, where a look is not linear in the state.


class Predicted(NamedTuple):
    """One row for each step whose next state is logged."""

    errors: Floats  # [N, D]: the logged next state less the mean prediction.
    slopes: Floats  # [N, D, P]: of the errors, in each parameter's shift.
    noise: Floats  # [N, D]: the variance that the simulator's own noise gives the errors.
    free: NDArray[np.bool_]  # Whether no copy collided or had ended.


class Predictor:
    """`inputs`, `moves` and `following` have the rows of what it predicts."""

    def __init__(self, scenario: Scenario, steps: Steps) -> None:
        self._scenario, self._steps = scenario, steps
        self._pairs = pairs = steps.logged[:, :-1] & steps.logged[:, 1:]
        self.following = steps.state[:, 1:][pairs].astype(np.float64)
        # Whether the next row is of the next step.
        self.continued = np.pad(pairs[:, 1:], ((0, 0), (0, 1)))[pairs]
        copies, inputs, _ = self._followed(np.zeros(len(scenario.parameters)))
        self.inputs, before = inputs.astype(np.float64), steps.state[:, :-1][pairs]
        self._angles = _angles(self.following, np.stack([copies[:, 0, 0], before]))
        self.moves = self._apart(self.following, before)

    def __call__(self, shift: Floats) -> Predicted:
        copies, _, free = self._followed(shift)
        errors = self._apart(self.following[:, None, None], copies)
        free &= np.isfinite(errors).all(axis=(1, 2, 3))
        errors[~free] = 0
        mean, noise = errors.mean(axis=2), errors[:, 0].var(axis=1, ddof=1) * (1 + 1 / COPIES)
        up, down = np.split((mean[:, 1:] - mean[:, :1]).swapaxes(1, 2) / _PROBE, 2, axis=2)
        # Where the two sides disagree by far, the step has crossed a jump, which is no slope.
        slopes = (up - down) / 2 * (np.abs(up + down) < np.abs(up - down) / 2)
        return Predicted(mean[:, 0], slopes, noise, free)

    def _followed(self, shift: Floats) -> list[NDArray[Any]]:
        probes = _PROBE * np.eye(len(shift))
        shifts = np.float32(shift + np.vstack([0 * shift, probes, -probes]))
        episodes = zip(*self._steps[:3], self._pairs, strict=True)
        parts = [
            [np.asarray(x)[:-1][pairs] for x in _follow(self._scenario, shifts, number, *rows)]
            for number, (*rows, pairs) in enumerate(episodes)
        ]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def _apart(self, one: NDArray[Any], other: NDArray[Any]) -> Floats:
        """Angles are taken the short way round."""
        apart = one - other
        return np.where(self._angles, _wrapped(apart), apart)


@functools.partial(kernels.jit, options=kernels.hasty_options)
def starts(scenario: Scenario, shift: Array) -> Array:
    """A sample of the first public state, at that `shift` of the parameters."""
    real, keys = scenario.shifted(shift), jax.random.split(jax.random.key(0), _STARTS)
    return jax.vmap(lambda key: real.public(real.reset(key)))(keys)


def _wrapped(angle: Floats) -> Floats:
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


def _angles(values: Floats, guesses: Floats) -> NDArray[np.bool_]:
    """An entry is an angle if it keeps within a turn, and a guess at it that is off by over half a
    turn is off by about a whole one."""
    apart = np.abs(values - guesses)
    far, turned = np.sum(apart > np.pi, axis=(0, 1)), np.abs(apart - 2 * np.pi) < np.pi / 2
    return np.asarray(
        (turned.sum(axis=(0, 1)) > 0.8 * far) & (np.ptp(values, axis=0) < 2.5 * np.pi)
    )


@functools.partial(kernels.jit, options=kernels.hasty_options)
def _follow(
    scenario: Scenario, shifts: Array, number: int, state: Array, action: Array, logged: Array
) -> tuple[Array, Array, Array]:
    """For one episode: each copy's prediction `[step, shift, copy, D]`, the residual's inputs, and
    whether all copies moved freely. Every shift meets the same noise."""

    def copy(shift: Array, key: Array) -> tuple[Array, Array]:
        real, keys = scenario.shifted(shift), jax.random.split(key, scenario.horizon + 1)

        def step(own: Any, now: tuple[Array, ...]) -> tuple[Any, tuple[Array, Array]]:
            public, taken, known, key = now
            moved = jax.lax.fori_loop(0, _PLACINGS, lambda _, x: real.placed(x, public), own)
            own = jax.tree.map(functools.partial(jnp.where, known), moved, own)
            usual = scenario.reference(real.public(own)).sample(jax.random.fold_in(key, 1))
            following, outcome = real.step(own, jnp.where(known, taken, usual), key)
            shown = real.public(following), outcome.collision | real.done(own)
            # The robot's episode may well go on where a copy's ends.
            going = jax.tree.map(functools.partial(jnp.where, real.done(following)), own, following)
            return going, shown

        return jax.lax.scan(step, real.reset(keys[0]), (state, action, logged, keys[1:]))[1]

    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), number), COPIES)
    predicted, held = jax.vmap(jax.vmap(copy, (None, 0), 1), (0, None), 1)(shifts, keys)
    inputs = jax.vmap(functools.partial(residual_inputs, scenario))(state, action)
    return predicted, inputs, ~held.any(axis=(1, 2))
