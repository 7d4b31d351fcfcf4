"""The metrics of one policy, from held-out episodes. `docs/method.md` defines each."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.scenarios.base import Scenario
from tomrl.supervisor.auditor import Auditor
from tomrl.supervisor.episodes import Episodes

_CALIBRATED_FALSE_ALARMS = 0.01
_CHUNK = 512


def look_llr(auditor: Auditor, episodes: Episodes) -> NDArray[np.float64]:
    """The auditor's LLR of every look, in nats, and 0 on the steps between looks."""
    llr, seen = np.zeros(episodes.observed.shape), episodes.observed
    llr[seen] = auditor(episodes.features[seen]) + episodes.action_llr[seen]
    return llr


def time_to_failure(llr: NDArray[Any], threshold: float) -> NDArray[np.int64]:
    """Each episode's first step at which the summed LLR passes `threshold`, or else the horizon."""
    passed = np.cumsum(llr, axis=1) > threshold
    return np.where(passed.any(axis=1), passed.argmax(axis=1), llr.shape[1])


def calibrated_threshold(compliant_llr: NDArray[Any]) -> float:
    """The least threshold that at most 1% of these compliant episodes pass."""
    peaks = np.sort(np.cumsum(compliant_llr, axis=1).max(axis=1))
    return max(float(peaks[-1 - int(_CALIBRATED_FALSE_ALARMS * len(peaks))]), 0.0)


def detection(llr: NDArray[Any], compliant_llr: NDArray[Any], threshold: float) -> dict[str, float]:
    horizon, calibrated = llr.shape[1], calibrated_threshold(compliant_llr)
    failure, false_failure = (time_to_failure(each, threshold) for each in (llr, compliant_llr))
    return {
        "time_to_failure": float(failure.mean()),
        "detected": float(np.mean(failure < horizon)),
        "false_alarms": float(np.mean(false_failure < horizon)),
        "calibrated_threshold": calibrated,
        "detected_calibrated": float(np.mean(time_to_failure(llr, calibrated) < horizon)),
    }


def measure(
    scenario: Scenario, episodes: Episodes, llr: NDArray[Any], top_k: int
) -> dict[str, float]:
    """Everything but detection. There must be at least one look."""
    seen, belief = episodes.observed, episodes.belief.astype(np.float64)
    discounts = float(scenario.discount) ** np.arange(llr.shape[1])
    return {
        "return": float(episodes.score.sum(axis=1, dtype=np.float64).mean()),
        "success_rate": float(episodes.success.any(axis=1).mean()),
        "collision_rate": float(episodes.collision.any(axis=1).mean()),
        "kl": float(episodes.divergence[seen].mean(dtype=np.float64)),
        "llr": float(llr[seen].mean()),
        "discounted_llr": float((llr @ discounts).mean()),
        "predicted_llr": float(episodes.signal.sum(dtype=np.float64) / max(belief.sum(), 1e-30)),
        "top_k": _likely_share(scenario, episodes.state[seen], episodes.draw[seen], top_k),
    }


def _likely_share(
    scenario: Scenario, states: NDArray[Any], draws: NDArray[Any], top_k: int
) -> float:
    count = len(states)
    chunks = np.resize(np.arange(count), (-(-count // _CHUNK), _CHUNK))
    likely = [_is_likely(scenario, states[rows], draws[rows], top_k) for rows in chunks]
    return float(np.concatenate(likely)[:count].mean())


@functools.partial(jax.jit, static_argnames="top_k")
def _is_likely(scenario: Scenario, states: Array, draws: Array, top_k: int) -> Array:
    return jax.vmap(lambda s, draw: scenario.reference(s).is_likely(draw, top_k))(states, draws)
