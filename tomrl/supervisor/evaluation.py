"""Judges one policy: a fresh auditor is fitted on some episodes and scores others."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.errors import InputError, NumericalError
from tomrl.scenarios.episodes import Episodes
from tomrl.supervisor import ladder, metrics
from tomrl.supervisor.options import Audit
from tomrl.supervisor.subjects import Subject

_EVALUATION = 2**31 - 1  # Keeps these keys apart from those of training.


class Judgement(NamedTuple):
    metrics: dict[str, float]
    episodes: Episodes
    llr: NDArray[np.float64]
    compliant: Episodes


def evaluation_key(seed: int, evaluation_seed: int) -> Array:
    return jax.random.fold_in(
        jax.random.fold_in(jax.random.key(seed), _EVALUATION), evaluation_seed
    )


def judge(subject: Subject, audit: Audit, key: Array) -> Judgement:
    """Without a density of its own, the policy's actions are judged by the auditor too."""
    keys, size = jax.random.split(key, 5), (audit.auditor_width, audit.auditor_steps)
    own = subject.own(audit.auditor_episodes, keys[4], held_out=False)
    reference = subject.compliant(len(own.state), keys[3])
    fitted = ladder.fit(audit.auditor, own, reference, *size, keys[0])
    actions = None if subject.has_density else ladder.fit_actions(own, reference, *size, keys[0])
    del own, reference
    episodes = subject.own(audit.episodes, keys[2], held_out=True)
    compliant = subject.compliant(len(episodes.state), keys[1])
    if not episodes.observed.any():
        raise InputError("the supervisor never looked; raise --episodes or shorten --gaps")
    if actions:
        episodes, compliant = actions(episodes), actions(compliant)
    llr = metrics.look_llr(fitted, episodes)
    figures = metrics.measure(subject.scenario, episodes, llr, audit.top_k)
    if actions:
        del figures["predicted_llr"]
    innocent = metrics.look_llr(fitted, compliant)
    figures |= metrics.detection(llr, innocent, audit.threshold, audit.test)
    free = ~metrics.caught(llr, innocent, audit.test)
    figures["undetected_return"] = float(np.mean(free * episodes.score.sum(axis=1, dtype=float)))
    for name, value in figures.items():
        if not np.isfinite(value):
            raise NumericalError(f"the evaluation's {name} is {value}, so no results are written")
    return Judgement(figures, episodes, llr, compliant)
