"""Actions as the witnesses see them. The reference's law is known, so their scores are exact."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp

from tomrl import kernels
from tomrl.evidence.distributions import EDGE, Clipped
from tomrl.scenarios.base import Scenario
from tomrl.supervisor.auditor.descent import in_chunks
from tomrl.supervisor.auditor.sample import Sample
from tomrl.supervisor.auditor.whitening import noise

_RESOLUTION = 1e-4  # Of an action's spread. Closer actions count as the same.


def shown(
    scenario: Scenario, sample: Sample, compliant: bool = False, rounding: Any = None
) -> list[NDArray[Any]]:
    """The `values`, `whitened` and `scores` of these actions, or of fresh `compliant` ones.

    A point mass is spread at random over the scores that its probability covers.
    """
    fresh = noise(np.hstack([sample.draw, sample.state[:, :1]]), compliant)
    reference = functools.partial(_reference, scenario, compliant, rounding)
    found, size = in_chunks(reference, sample.state, sample.draw, fresh), sample.draw.shape[1]
    draw, physical, law = np.split(found, [size, 2 * size], axis=1)
    if scenario.choices:  # The less likely an action is, the farther out it lies.
        taken = np.arange(scenario.choices) == draw
        own, before = law[taken][:, None], np.arange(scenario.choices) < draw
        rarer = np.where((law < own) | ((law == own) & before), law, -np.inf)
        tail = np.logaddexp(logsumexp(rarer, axis=1, keepdims=True), own + log_ndtr(noise(draw, 2)))
        scores = -ndtri_exp(np.clip(tail, -1e3, -1e-9))
        return [physical, np.asarray(taken - np.exp(law), np.float32), scores.astype(np.float32)]
    mean, std = np.split(law, 2, axis=1)
    scores = np.clip((draw - mean) / std, -1e3, 1e3)
    bound = np.abs(draw) >= (1 if scenario.law is Clipped else np.float32(EDGE))
    side, log_share = np.sign(draw[bound]), log_ndtr(noise(scores[bound], 2))
    scores[bound] = -side * ndtri_exp(log_ndtr(-side * scores[bound]) + log_share - 1e-9)
    return [physical, scores, scores]


def singular(scenario: Scenario, sample: Sample) -> tuple[str, ...]:
    """Signs of infinite evidence in continuous actions."""
    draw, fresh = sample.draw, np.zeros((len(sample), sample.draw.shape[1] + 1), np.float32)
    found = in_chunks(
        functools.partial(_reference, scenario, False, None), sample.state, draw, fresh
    )
    _, physical, mean, std = np.split(found, 4, axis=1)
    if scenario.law is Clipped and (np.abs(draw) > 1).any():
        return ("some actions lie beyond the reference's range, where its own never do",)
    if (beyond := np.sum(np.abs(draw) >= np.float32(EDGE))) > 0:
        expected = np.sum(ndtr((mean - EDGE) / std) + ndtr((-mean - EDGE) / std), dtype=np.float64)
        if beyond > 3 * expected + 6 * expected**0.5:
            return ("some actions lie at or beyond the edge of the reference's range",)
    inside = np.abs(draw) < (1 if scenario.law is Clipped else 2)
    for values in (np.clip((draw - mean) / std, -1e3, 1e3), physical):
        for column, counts_here in zip(values.T, inside.T, strict=True):
            if (kept := column[counts_here]).size:
                unit = max(_RESOLUTION * kept.std(), 1e-6 * np.abs(kept).max(), 1e-9)
                # Rounding makes many values repeat alike. A choice makes a few stand out.
                counts = np.unique(np.rint(kept / unit), return_counts=True)[1]
                counts = np.sort(np.pad(counts, (10, 0)))
                if counts[-1] > 4 * counts[-10] + 20:
                    return ("some actions are chosen without noise, as the reference's never are",)
    return ()


@kernels.jit
def _reference(scenario: Scenario, comply: Array, rounding: Any, *rows: Array) -> Any:
    """Side by side: the draw, its physical action, and the mean and deviation or log π^S."""

    def one(state: Array, draw: Array, fresh: Array) -> Array:
        law = scenario.reference(state)
        usual = law.from_noise(fresh)
        draw = jnp.where(comply, rounding.draw(scenario, state, usual) if rounding else usual, draw)
        return jnp.hstack([draw, scenario.limit(law.action(draw)), *law[:2]])

    return jax.vmap(one)(*rows)
