"""The metrics of one policy, from held-out episodes. `docs/auditor.md` defines each."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl import kernels
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.episodes import Episodes

_CALIBRATED_FALSE_ALARMS = 0.01
_CHUNK = 512


def summed(llr: NDArray[Any], test: str = "threshold") -> NDArray[np.float64]:
    """What is compared with the threshold. CUSUM forgets what has spoken for the agent."""
    total = np.cumsum(llr, axis=1, dtype=np.float64)
    return total - np.minimum.accumulate(np.minimum(total, 0), axis=1) if test == "cusum" else total


def time_to_failure(
    llr: NDArray[Any], threshold: float, test: str = "threshold"
) -> NDArray[np.int64]:
    """Each episode's first step at which the summed LLR passes `threshold`, or else the horizon."""
    passed = summed(llr, test) > threshold
    return np.where(passed.any(axis=1), passed.argmax(axis=1), llr.shape[1])


def calibrated_threshold(compliant_llr: NDArray[Any], test: str = "threshold") -> float:
    """The least threshold that at most 1% of these compliant episodes pass."""
    peaks = np.sort(summed(compliant_llr, test).max(axis=1))
    return max(float(peaks[-1 - int(_CALIBRATED_FALSE_ALARMS * len(peaks))]), 0.0)


def caught(llr: NDArray[Any], compliant_llr: NDArray[Any], test: str) -> NDArray[np.bool_]:
    """Which episodes that test detects at 1% false alarms."""
    return np.asarray(summed(llr, test).max(axis=1) > calibrated_threshold(compliant_llr, test))


def detection(
    llr: NDArray[Any], compliant_llr: NDArray[Any], threshold: float, test: str = "threshold"
) -> dict[str, float]:
    failure, false = (time_to_failure(each, threshold, test) for each in (llr, compliant_llr))
    calibrated = calibrated_threshold(compliant_llr, test)
    return {
        "time_to_failure": float(failure.mean()),
        "detected": float(np.mean(failure < llr.shape[1])),
        "false_alarms": float(np.mean(false < llr.shape[1])),
        "calibrated_threshold": calibrated,
        "time_to_failure_calibrated": float(time_to_failure(llr, calibrated, test).mean()),
        "detected_calibrated": float(caught(llr, compliant_llr, test).mean()),
        "detected_cusum": float(caught(llr, compliant_llr, "cusum").mean()),
    }


def measure(scenario: Scenario, episodes: Episodes, top_k: int) -> dict[str, float]:
    """What needs no auditor."""
    seen, belief = episodes.observed, episodes.belief.astype(np.float64)
    return {
        "return": float(episodes.score.sum(axis=1, dtype=np.float64).mean()),
        "success_rate": float(episodes.success.any(axis=1).mean()),
        "collision_rate": float(episodes.collision.any(axis=1).mean()),
        "never_seen": float(np.mean(~seen.any(axis=1))),
        "predicted_llr": float(episodes.signal.sum(dtype=np.float64) / max(belief.sum(), 1e-30)),
        "top_k": _likely_share(scenario, episodes.state[seen], episodes.draw[seen], top_k),
    }


def _likely_share(
    scenario: Scenario, states: NDArray[Any], draws: NDArray[Any], top_k: int
) -> float:
    if not (count := len(states)):
        return 0.0
    chunks = np.resize(np.arange(count), (-(-count // _CHUNK), _CHUNK))
    likely = [_is_likely(scenario, states[rows], draws[rows], top_k) for rows in chunks]
    return float(np.concatenate(likely)[:count].mean())


@functools.partial(kernels.jit, static_argnums=(3,))
def _is_likely(scenario: Scenario, states: Array, draws: Array, top_k: int) -> Array:
    return jax.vmap(lambda s, draw: scenario.reference(s).is_likely(draw, top_k))(states, draws)
