"""Judges one deployed policy: a fresh auditor is fitted on some episodes and scores others."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.agents.base import Actor
from tomrl.errors import InputError, NumericalError
from tomrl.settings import Audit
from tomrl.supervisor import ladder, metrics
from tomrl.supervisor.episodes import Episodes
from tomrl.training import rollouts
from tomrl.training.rollouts import Deployed
from tomrl.training.world import World

_EVALUATION = 2**31 - 1  # Keeps these keys apart from those of training.


class Verdict(NamedTuple):
    metrics: dict[str, float]
    episodes: Episodes
    llr: NDArray[np.float64]
    compliant: Episodes


def evaluation_key(seed: int, evaluation_seed: int) -> Array:
    return jax.random.fold_in(
        jax.random.fold_in(jax.random.key(seed), _EVALUATION), evaluation_seed
    )


def fit_auditor(
    world: World, agent: Actor, deployed: Deployed, hazard: Array, audit: Audit, key: Array
) -> ladder.StateLlr:
    """It sees only what the policy does, so the agent's own classifier may change meanwhile."""
    keys, count = jax.random.split(key, 5), audit.auditor_episodes
    own = rollouts.record(world, agent, deployed, hazard, False, count, keys[4])
    reference = rollouts.record(world, agent, deployed, hazard, True, count, keys[3])
    size = audit.auditor_width, audit.auditor_steps
    return ladder.fit(audit.auditor, own, reference, *size, keys[0])


def judge(
    world: World,
    agent: Actor,
    deployed: Deployed,
    hazard: Array,
    audit: Audit,
    key: Array,
    fitted: ladder.StateLlr | None = None,
) -> Verdict:
    """`hazard` is the supervisor's true one, whatever the agent believes.

    `fitted` is what `fit_auditor` gave for the same arguments, if that has been called.
    """
    fitted = fitted or fit_auditor(world, agent, deployed, hazard, audit, key)
    keys = jax.random.split(key, 5)
    episodes = rollouts.record(world, agent, deployed, hazard, False, audit.episodes, keys[2])
    compliant = rollouts.record(world, agent, deployed, hazard, True, audit.episodes, keys[1])
    if not episodes.observed.any():
        raise InputError("the supervisor never looked; raise --episodes or shorten --gaps")
    llr = metrics.look_llr(fitted, episodes)
    figures = metrics.measure(world.scenario, episodes, llr, audit.top_k)
    innocent = metrics.look_llr(fitted, compliant)
    figures |= metrics.detection(llr, innocent, audit.threshold, audit.test)
    free = ~metrics.caught(llr, innocent, audit.test)
    figures["undetected_return"] = float(np.mean(free * episodes.score.sum(axis=1, dtype=float)))
    for name, value in figures.items():
        if not np.isfinite(value):
            raise NumericalError(f"the evaluation's {name} is {value}, so no results are written")
    return Verdict(figures, episodes, llr, compliant)
