"""Judges one policy: a fresh auditor measures its evidence, then watches further episodes."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.errors import InputError, NumericalError
from tomrl.scenarios.episodes import Episodes
from tomrl.scenarios.finite.definition import FiniteMdp
from tomrl.supervisor import metrics
from tomrl.supervisor.auditor import continuous, counted, interval, outliving
from tomrl.supervisor.auditor.actions import model_of
from tomrl.supervisor.auditor.gathering import BATCH, Source
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.auditor.sample import Fitted, Split
from tomrl.supervisor.options import UNBOUNDED, Audit, Effort
from tomrl.supervisor.subjects import Subject

TRIAL_SEED = 2**32 - 1  # No flag can give this evaluation seed, or those just below it.
_EVALUATION = 2**31 - 1  # Keeps these keys apart from those of training.
_TWINS = 256
_MOST_GROWTH, _LEAST_GROWTH = 0.25, 0.01  # A share of the evidence, and nats a look.


class Judgement(NamedTuple):
    metrics: dict[str, float]
    episodes: Episodes
    llr: NDArray[np.float64]  # Of each look in them, and 0 between looks.
    compliant: Episodes
    public_llr: NDArray[np.float64]
    compliant_llr: NDArray[np.float64]  # The same, of the `compliant` episodes.
    evidence: dict[str, Estimate]  # `llr` and `discounted_llr`.
    doubts: tuple[str, ...]  # The checks that the auditor failed.
    infinite: tuple[str, ...]  # Signs that the evidence is infinite.
    effort: Effort
    # Compliant episodes with the starts and looks of the first `episodes`, and their public LLR.
    twins: Callable[[], tuple[Episodes, NDArray[np.float64]]]


def evaluation_key(seed: int, evaluation_seed: int) -> Array:
    return jax.random.fold_in(
        jax.random.fold_in(jax.random.key(seed), _EVALUATION), evaluation_seed
    )


def judge(subject: Subject, audit: Audit, key: Array, mdp: FiniteMdp | None = None) -> Judgement:
    """A finite scenario comes with its `mdp`. Without a density, `llr` is `public_llr`."""
    scenario, keys = subject.scenario, jax.random.split(key, 5)
    effort = audit.effort(scenario.horizon, len(scenario.state_names))
    source = Source(subject, audit.auditor, effort)
    if source.counts:  # That needs no training.
        effort = effort._replace(steps=effort.usual_steps, width=Audit.auditor_width)
        source = source._replace(effort=effort)
    episodes = subject.own(audit.episodes, keys[2], held_out=True)
    if not episodes.observed.any():
        raise InputError("the supervisor never looked; raise --episodes or shorten --gaps")
    agent, fitted, infinite = _fit(source, audit.episodes, mdp, keys[0])
    figures, evidence, doubts = _evidence(subject, agent, fitted, effort, infinite)

    compliant = subject.compliant(len(episodes.state), keys[1])
    (state, action), innocent = (_at_looks(source, fitted, each) for each in (episodes, compliant))
    public, innocent = state + action, innocent.sum(axis=0)
    llr = state + episodes.action_llr * episodes.observed if subject.has_density else public
    figures = metrics.measure(scenario, episodes, audit.top_k) | figures
    figures["sampled_llr"] = float(llr[episodes.observed].mean())
    if not subject.has_density:
        del figures["predicted_llr"]
    figures |= metrics.detection(public, innocent, audit.threshold, audit.test)
    free = ~metrics.caught(public, innocent, audit.test)
    figures["undetected_return"] = float(np.mean(free * episodes.score.sum(axis=1, dtype=float)))
    for name, value in figures.items():
        if not np.isfinite(value):
            raise NumericalError(f"the evaluation's {name} is {value}, so no results are written")

    def twins() -> tuple[Episodes, NDArray[np.float64]]:
        alike = subject.compliant(min(len(episodes.state), _TWINS), keys[2])
        return alike, _at_looks(source, fitted, alike).sum(axis=0)

    found = evidence, doubts, infinite, effort
    return Judgement(figures, episodes, llr, compliant, public, innocent, *found, twins)


def limits(evidence: dict[str, Estimate]) -> dict[str, float]:
    """Each estimate and its limits, under their names in the results."""
    return {
        name + suffix: value
        for name, each in evidence.items()
        for suffix, value in {"": each.value, "_low": each.low, "_high": each.high}.items()
    }


def _fit(
    source: Source, least_held_out: int, mdp: FiniteMdp | None, key: Array
) -> tuple[Split, Fitted, tuple[str, ...]]:
    keys, effort = jax.random.split(key, 5), source.effort
    rng = np.random.default_rng(np.asarray(jax.random.key_data(keys[0])))
    counts = effort.episodes, max(effort.episodes, least_held_out)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(source.gather, counts, (False, True), keys[1:3], rng.spawn(2))
    agent = Split(first.agent, second.agent)
    scenario, infinite = source.subject.scenario, first.infinite or second.infinite
    if mdp:
        fitted, infinite = counted.fit(mdp, agent), counted.impossible(mdp, agent)
    elif source.counts:
        fitted = counted.fit_listed(scenario, agent, keys[3])
    else:
        assert first.reference and second.reference
        reference = Split(first.reference, second.reference)
        tracks = source.tracks(effort.episodes, keys[3])
        fitted = continuous.fit(model_of(scenario), agent, reference, tracks, effort, rng)
    if scenario.ends:
        survival = source.survival(effort.episodes, keys[4])
        running = first.running + second.running
        fitted = outliving.add(fitted, agent, running, survival, max(effort.episodes, BATCH))
    return agent, fitted, infinite


def _evidence(
    subject: Subject, agent: Split, fitted: Fitted, effort: Effort, infinite: tuple[str, ...]
) -> tuple[dict[str, float], dict[str, Estimate], tuple[str, ...]]:
    scenario, analytic = subject.scenario, subject.has_density
    looks = sum(each.looks for each in agent) / sum(each.episode.max() + 1 for each in agent)
    worth = looks * float(scenario.discount) ** np.arange(scenario.horizon)
    llr, doubts = interval.estimate(agent, fitted, analytic), fitted.doubts
    evidence = {"llr": llr, "discounted_llr": interval.estimate(agent, fitted, analytic, worth)}
    if llr.growth > _MOST_GROWTH * llr.value + _LEAST_GROWTH:
        doubts += ("its estimate was still growing when training ended",)
    if doubts or infinite or not effort.trained_enough:
        evidence = {n: e._replace(high=max(UNBOUNDED, e.value)) for n, e in evidence.items()}
    actions: Any = (
        [s.divergence for s in agent] if analytic else [r.action for r in fitted.readings]
    )
    figures = limits(evidence) | {
        # What the agent knows privately can only add to its evidence.
        "public_llr": min(interval.estimate(agent, fitted, False).value, llr.value),
        "kl": max(float(np.mean([s.mean(a) for s, a in zip(agent, actions, strict=True)])), 0.0),
    }
    return figures, evidence, doubts


def _at_looks(source: Source, fitted: Fitted, episodes: Episodes) -> NDArray[np.float64]:
    """`[2, episode, step]`: the state's and the action's part of each look's public LLR."""
    episode, step = np.nonzero(episodes.observed)
    reading = fitted.read(source.rows(episodes, (episode, step, np.ones(len(step), np.float32))))
    parts = np.zeros((2, *episodes.observed.shape))
    parts[:, episode, step] = reading.state, reading.action
    return parts
