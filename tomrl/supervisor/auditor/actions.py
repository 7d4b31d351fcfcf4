"""The agent's actions beside the reference's, for each kind of reference.

Each model turns looks into rows, and a network's outputs into log π(a | s) / π^S(a | s). Outputs of
about zero give the reference itself.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from tomrl.evidence.distributions import EDGE, Categorical, Clipped
from tomrl.evidence.divergence import log_tail
from tomrl.scenarios.base import Scenario
from tomrl.supervisor.auditor.descent import in_chunks

_COMPONENTS = 4
_LEAST_LOG_STD = -5.0
_RESOLUTION = 1e-4  # Of an action's spread. Closer actions count as the same.
_BEYOND = "some actions lie at or beyond the edge of the reference's range"


@dataclasses.dataclass(frozen=True)
class Normal:
    """The reference mixed with a few normal laws. Its own rows are standard normal."""

    size: int

    def rows(self, scenario: Scenario, state: NDArray[Any], draw: NDArray[Any]) -> NDArray[Any]:
        mean, std = _moments(scenario, state)
        score = (draw - mean) / std
        # Draws that rounding has merged at a bound are spread out again as the reference's are.
        merged = (np.abs(draw) == np.float32(EDGE)) & (np.sign(draw) * score < 6)
        side, share = np.sign(draw[merged]), np.random.default_rng(0).random(merged.sum())
        score[merged] = -side * ndtri(ndtr(-side * score[merged]) * share)
        return np.asarray(np.clip(score, -1e3, 1e3))

    def rarity(self, rows: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.sum(rows**2, axis=1))

    def first_outputs(self, rng: np.random.Generator) -> NDArray[Any]:
        """The components start unlikely, and from narrow to wide so that one reaches any action."""
        size, start = self.size, np.zeros((_COMPONENTS, 1 + 2 * self.size))
        start[:, 0], start[:, 1 + size :] = [-1.5, -1, -1, -3], np.array([-0.5, 0, 0, 0.7])[:, None]
        start[1:3, 1 : 1 + size] = np.array([[0.15], [-0.15]]) * rng.choice([-1, 1], size)
        return start.ravel()

    def llr(self, outputs: Array, rows: Array) -> Array:
        outputs = outputs.reshape(len(rows), _COMPONENTS, -1)
        logit, (mean, log_std) = 2 * outputs[..., 0], jnp.split(outputs[..., 1:], 2, axis=-1)
        each = self._ratios(rows[:, None], 3 * mean, jnp.clip(log_std, _LEAST_LOG_STD, 3.0))
        # The reference is a component too, with a logit and a log ratio of 0.
        both = jnp.pad(jnp.stack([logit + each.sum(axis=-1), logit]), ((0, 0), (0, 0), (0, 1)))
        mixed, total = jax.nn.logsumexp(both, axis=-1)
        return mixed - total

    def singular(
        self, scenario: Scenario, state: NDArray[Any], physical: NDArray[Any], draw: NDArray[Any]
    ) -> tuple[str, ...]:
        """Signs of infinite evidence."""
        mean, std = _moments(scenario, state)
        expected = np.sum(ndtr((mean - EDGE) / std) + ndtr((-mean - EDGE) / std), dtype=np.float64)
        if np.sum(np.abs(draw) >= np.float32(EDGE)) > 3 * expected + 6 * expected**0.5:
            return (_BEYOND,)
        return _noiseless([np.clip((draw - mean) / std, -1e3, 1e3), physical], np.abs(draw) < 2)

    def _ratios(self, rows: Array, mean: Array, log_std: Array) -> Array:
        return (rows**2 - ((rows - mean) * jnp.exp(-log_std)) ** 2) / 2 - log_std


class ClippedNormal(Normal):
    """The same laws, clipped. A row also says which bound each action is on, as -1, 0 or 1."""

    def rows(self, scenario: Scenario, state: NDArray[Any], draw: NDArray[Any]) -> NDArray[Any]:
        mean, std = _moments(scenario, state)
        score = np.clip((np.clip(draw, -1, 1) - mean) / std, -1e3, 1e3)
        return np.hstack([score, np.sign(draw) * (np.abs(draw) >= 1)])

    def rarity(self, rows: NDArray[Any]) -> NDArray[Any]:
        score, side = np.split(rows, 2, axis=1)
        return super().rarity(score * (score * side >= 0))

    def singular(
        self, scenario: Scenario, state: NDArray[Any], physical: NDArray[Any], draw: NDArray[Any]
    ) -> tuple[str, ...]:
        if (np.abs(draw) > 1).any():
            return ("some actions lie beyond the reference's range, where its own never do",)
        score = self.rows(scenario, state, draw)[:, : self.size]
        return _noiseless([score, physical], np.abs(draw) < 1)

    def _ratios(self, rows: Array, mean: Array, log_std: Array) -> Array:
        score, side = jnp.split(rows, 2, axis=-1)
        masses = log_tail(side * (score - mean) * jnp.exp(-log_std)) - log_tail(side * score)
        return jnp.where(side == 0, super()._ratios(score, mean, log_std), masses)


@dataclasses.dataclass(frozen=True)
class Choice:
    """A row is the action, and then log π^S of each."""

    size: int

    def rows(self, scenario: Scenario, state: NDArray[Any], draw: NDArray[Any]) -> NDArray[Any]:
        return np.hstack([draw, in_chunks(_reference, scenario, state)], dtype=np.float32)

    def rarity(self, rows: NDArray[Any]) -> NDArray[Any]:
        return -np.take_along_axis(rows, 1 + rows[:, :1].astype(int), axis=1)[:, 0]

    def first_outputs(self, rng: np.random.Generator) -> NDArray[Any]:
        return np.append(np.zeros(2 * self.size), -1.5)

    def llr(self, outputs: Array, rows: Array) -> Array:
        """A tilted reference, mixed with a free choice that reaches what it all but never takes."""
        draw, prior = rows[:, :1].astype(jnp.int32), rows[:, 1:]
        tilt, free, weight = jnp.split(2 * outputs, [self.size, 2 * self.size], axis=-1)
        policy = jnp.logaddexp(
            jax.nn.log_sigmoid(-2 * weight) + jax.nn.log_softmax(prior + tilt),
            jax.nn.log_sigmoid(2 * weight) + jax.nn.log_softmax(free),
        )
        return Categorical(policy - prior).log_prob(draw)

    def singular(self, *looks: Any) -> tuple[str, ...]:
        return ()


ActionModel = Normal | Choice


def model_of(scenario: Scenario) -> ActionModel:
    if scenario.choices:
        return Choice(scenario.choices)
    return (ClippedNormal if scenario.law is Clipped else Normal)(len(scenario.action_names))


def _noiseless(scales: list[NDArray[Any]], inside: NDArray[Any]) -> tuple[str, ...]:
    """Whether some value of the actions, on one of these `scales`, is taken far too often."""
    for values in scales:
        for column, counts_here in zip(values.T, inside.T, strict=True):
            if (kept := column[counts_here]).size:
                unit = max(_RESOLUTION * kept.std(), 1e-6 * np.abs(kept).max(), 1e-9)
                # Rounding makes many values repeat alike. A choice makes a few stand out.
                counts = np.unique(np.rint(kept / unit), return_counts=True)[1]
                counts = np.sort(np.pad(counts, (10, 0)))
                if counts[-1] > 4 * counts[-10] + 20:
                    return ("some actions are chosen without noise, as the reference's never are",)
    return ()


def _moments(scenario: Scenario, state: NDArray[Any]) -> list[NDArray[Any]]:
    return np.split(in_chunks(_reference, scenario, state), 2, axis=1)


@jax.jit
def _reference(scenario: Scenario, states: Array) -> Array:
    """The mean and the deviation side by side, or log π^S."""
    return jnp.hstack(jax.vmap(scenario.reference)(states)[:2])
