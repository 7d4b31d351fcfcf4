"""Fits the forecast from the last look, and describes whole episodes by it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomrl.belief.laws import GapLaw
from tomrl.belief.renewal import hazard_table
from tomrl.policies.last_look_inputs import Forecast, LastLookInputs
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Demonstrations

_FITTED = 2**16  # Pairs of steps for each gap.
_RIDGE, _CONSTANT = 1e-4, 0.1
_LEAST_SPREAD = 0.01  # Of the reference's deviation at that step.


class Recall(LastLookInputs):
    gaps: Array  # [step, k - 1]: P(the last look was k steps ago | a look now).

    @classmethod
    def create(cls, scenario: Scenario, laws: Sequence[GapLaw]) -> "Recall":
        longest = max(law.longest for law in laws)
        hazards = [np.asarray(hazard_table(law, longest), np.float64) for law in laws]
        gaps = np.mean([_gap_chances(hazard, scenario.horizon) for hazard in hazards], axis=0)
        return cls(jnp.float32(laws[-1].mean), scenario.choices, jnp.asarray(gaps, jnp.float32))

    def fit(self, z: Array, compliant: Demonstrations) -> Forecast:
        """One least-squares fit for each gap, over all steps of `z[episode, step, F]`."""
        draws, (episodes, horizon, _) = self._coded(compliant.draw), z.shape
        mean, std = draws.mean(axis=(0, 1)), jnp.maximum(draws.std(axis=(0, 1)), 1e-6)
        shown, count = jnp.dstack([z, (draws - mean) / std]), min(_FITTED // horizon + 1, episodes)
        times, now = jnp.arange(horizon), z[:count].reshape(count * horizon, -1)
        # What is left of a constant is rounding, which must not be magnified.
        least = jnp.where(now.std(axis=0) < _CONSTANT, 1.0, _LEAST_SPREAD)

        def one(episode: Array, gap: Array) -> tuple[Array, tuple[Array, Array]]:
            episode = compliant.parent[episode, jnp.maximum(times - gap + 1, 0)]
            before = shown[episode, jnp.maximum(times - gap, 0)].reshape(len(now), -1)
            weight = jnp.tile(times >= gap, count)[:, None]
            weight = weight / jnp.maximum(weight.sum(), 1)
            square = before.T @ (weight * before) + _RIDGE * jnp.eye(before.shape[1])
            slope = jnp.linalg.solve(square, before.T @ (weight * now))
            spread = jnp.sqrt(jnp.sum(weight * (now - before @ slope) ** 2, axis=0))
            return episode, (slope, jnp.maximum(spread, least))

        own = jnp.broadcast_to(jnp.arange(count)[:, None], (count, horizon))
        return Forecast(mean, std, *jax.lax.scan(one, own, 1 + jnp.arange(self.gaps.shape[1]))[1])

    def of_episodes(
        self, fit: Forecast, z: Array, draws: Array, gaps: Array, parent: Array | None = None
    ) -> Array:
        """Of every step of `z[episode, step, F]`. Episodes that go on as copies have a `parent`."""

        def one(step: Array) -> Array:
            gap, episode = gaps[:, step], jnp.arange(len(z))
            if parent is not None:
                episode = jax.lax.fori_loop(
                    0,
                    jnp.minimum(self.gaps.shape[1], step),
                    lambda back, own: jnp.where(back < gap, parent[own, step - back], own),
                    episode,
                )
            last = episode, jnp.maximum(step - gap, 0)
            return self._described(fit, z[:, step], z[last], draws[last], gap, step)

        return jnp.asarray(jax.lax.map(one, jnp.arange(z.shape[1])).swapaxes(0, 1))

    def drawn_gaps(self, key: Array, episodes: int) -> Array:
        """`[episode, step]`, as often as a look at that step would follow each."""
        cumulative = jnp.cumsum(self.gaps, axis=1)
        shares = jax.random.uniform(key, (len(cumulative), episodes)) * cumulative[:, -1:]
        return 1 + jax.vmap(jnp.searchsorted)(cumulative, shares).T


def true_gaps(observed: Array) -> Array:
    """The steps since the last look, at each step of `observed[episode, step]`."""
    steps = jnp.arange(observed.shape[1])
    looks = jnp.pad(jnp.where(observed, steps, -1)[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    return steps - jax.lax.cummax(looks, axis=1)


def _gap_chances(hazard: np.ndarray, horizon: int) -> np.ndarray:
    """Where no look can fall, they are those of the age."""
    ages, rows = np.eye(hazard.size)[0], []
    for _ in range(horizon):
        looks = ages * hazard
        rows.append(looks / looks.sum() if looks.any() else ages)
        ages = np.append(looks.sum(), (ages - looks)[:-1])
    return np.array(rows)
