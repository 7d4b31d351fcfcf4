"""Judges one policy: a fresh auditor measures its evidence, then watches further episodes."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl import threads
from tomrl.errors import InputError, NumericalError
from tomrl.exact.watch import Watch
from tomrl.scenarios.episodes import Episodes
from tomrl.scenarios.finite.definition import FiniteMdp
from tomrl.supervisor import metrics
from tomrl.supervisor.auditor import (
    actions,
    continuous,
    counted,
    ends,
    hearing,
    interval,
    outliving,
)
from tomrl.supervisor.auditor.findings import Finding
from tomrl.supervisor.auditor.gathering import BATCH, TRACKS, Source
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.auditor.sample import Part, Split
from tomrl.supervisor.options import UNBOUNDED, Audit, Effort
from tomrl.supervisor.subjects import Subject

_EVALUATION = 2**31 - 1  # Keeps these keys apart from those of training.
_TWINS = 256
_MOST_GROWTH, _LEAST_GROWTH = 0.25, 0.01  # A share of the evidence, and nats per look.
_NOTHING_SEEN = (
    "Nothing was seen: the episodes end before the supervisor looks, so there is no look to judge. "
    "A supervisor with shorter --gaps could judge this agent."
)

# A finite scenario comes with its MDP, or with its `Watch` if looks have a view or react.
Model = FiniteMdp | Watch | None


class Judgement(NamedTuple):
    metrics: dict[str, float]
    episodes: Episodes
    llr: NDArray[np.float64]  # Of each look in them, and 0 between looks.
    compliant: Episodes
    public_llr: NDArray[np.float64]
    compliant_llr: NDArray[np.float64]  # The same, of the `compliant` episodes.
    evidence: dict[str, Estimate]  # `llr` and `discounted_llr`.
    doubts: tuple[str, ...]  # The checks that the auditor failed.
    obstacle: str  # Why no audit, however long, could clear this agent.
    findings: Mapping[str, Finding]  # In the `state`, and in the `action` if that is known.
    effort: Effort
    # Compliant episodes with the starts and looks of the first `episodes`, and their public LLR.
    twins: Callable[[], tuple[Episodes, NDArray[np.float64]]]


class _Fitted(NamedTuple):
    agent: Split
    parts: list[Part]  # The evidence in its states, and then in any actions.
    obstacle: str
    provoked: float = 1.0  # If looks react, the agent's for each that a compliant one gets.


def evaluation_key(seed: int, evaluation_seed: int) -> Array:
    return jax.random.fold_in(
        jax.random.fold_in(jax.random.key(seed), _EVALUATION), evaluation_seed
    )


def judge(subject: Subject, audit: Audit, key: Array, mdp: Model = None) -> Judgement:
    """Without a density, `llr` is `public_llr`."""
    scenario, keys, source = subject.scenario, jax.random.split(key, 5), _source(subject, audit)
    effort = source.effort
    episodes = subject.own(audit.episodes, keys[2], held_out=True)
    agent, parts, obstacle, provoked = fitted = _fit(source, audit, mdp, keys[0], subject.acts)
    figures, evidence, doubts = _evidence(subject, fitted, effort)

    compliant = subject.compliant(len(episodes.state), keys[1])
    (state, action), innocent = (_at_looks(source, parts, each) for each in (episodes, compliant))
    public, innocent = state + action, innocent.sum(axis=0)
    acted, supervisor = episodes.observed & ~episodes.done, subject.supervisor
    llr = state + episodes.action_llr * acted if subject.has_density else public
    figures = metrics.measure(scenario, episodes, audit.top_k) | figures
    figures["sampled_llr"] = provoked * float(llr.sum() / max(episodes.observed.sum(), 1))
    figures["predicted_llr"] *= provoked
    if supervisor.alert:
        figures["provoked_looks"] = provoked
    if supervisor.view:
        del figures["top_k"]
    if supervisor.view and supervisor.view.sees_action:  # It is one more entry of the reading.
        del figures["kl"]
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
        return alike, _at_looks(source, parts, alike).sum(axis=0)

    findings = {
        name: part.finding or Finding.create({"counts": 1}, agent.held_out, part.readings[1].value)
        for name, part in zip(
            ("look" if supervisor.view else "state", "action"), parts, strict=False
        )
    }
    found = evidence, doubts, subject.reacting or obstacle, findings, effort
    return Judgement(figures, episodes, llr, compliant, public, innocent, *found, twins)


def measure(subject: Subject, audit: Audit, key: Array, mdp: Model = None) -> dict[str, Estimate]:
    """Only the `evidence` of a judgement."""
    source, acts = _source(subject, audit), subject.acts and not subject.has_density
    fitted = _fit(source, audit, mdp, jax.random.split(key, 5)[0], acts)
    return _evidence(subject, fitted, source.effort)[1]


def limits(evidence: dict[str, Estimate]) -> dict[str, float]:
    """Each estimate and its limits, under their names in the results."""
    return {
        name + suffix: value
        for name, each in evidence.items()
        for suffix, value in {"": each.value, "_low": each.low, "_high": each.high}.items()
    }


def _source(subject: Subject, audit: Audit) -> Source:
    view, scenario = subject.supervisor.view, subject.scenario
    effort = audit.effort(scenario.horizon, len(view.names if view else scenario.state_names))
    if Source(subject, audit.auditor, effort).counts:  # That needs no training.
        effort = effort._replace(steps=effort.usual_steps, width=Audit.auditor_width)
    return Source(subject, audit.auditor, effort)


def _fit(source: Source, audit: Audit, mdp: Model, key: Array, acts: bool) -> _Fitted:
    keys, effort, subject = jax.random.split(key, 5), source.effort, source.subject
    scenario, witnesses = subject.scenario, audit.own_witnesses()
    if source.counts and witnesses:
        raise InputError("--witnesses is for continuous states; these are few, and all are counted")
    if (
        source.counts
        and audit.auditor == "last-look"
        and not (subject.acts or subject.supervisor.view)
    ):
        raise InputError("on a finite MDP, --auditor=last-look needs a recording with actions")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(keys[0])))
    counts = effort.episodes, max(effort.episodes, audit.episodes)
    halves = list(zip(counts, (False, True), keys[1:3], rng.spawn(2), strict=True))
    first, second = threads.spread(lambda half: source.gather(*half), halves)
    whole, infinite = Split(first.agent, second.agent), tuple[str, ...]()
    if not all(whole):
        return _Fitted(whole, [], _NOTHING_SEEN)
    agent, supervisor, parts = Split(*map(ends.running, whole)), subject.supervisor, list[Part]()
    if not all(agent):
        pass  # Every look shows an end.
    elif mdp:
        assert isinstance(mdp, Watch) == bool(supervisor.view or supervisor.alert)
        parts, infinite = counted.fit(mdp, agent), counted.impossible(mdp, agent)
    elif source.counts:
        parts = counted.fit_listed(scenario, agent, keys[3])
    else:
        assert first.reference and second.reference
        view = source.view(first.reference, keys[3], rng)
        reference = Split(first.reference, second.reference)
        hear = functools.partial(
            hearing.hear, effort=effort, own=witnesses, horizon=scenario.horizon
        )
        parts = continuous.fit(subject, view, agent, reference, hear, rng, acts)
        if subject.acts and not (subject.has_density or scenario.choices):
            infinite = sum((actions.singular(scenario, rows) for rows in agent), ())
    running, sampled, provoked = first.running + second.running, max(effort.episodes, BATCH), 1.0
    if scenario.ends or supervisor.alert:
        usual = source.usual(sampled if scenario.ends else min(sampled, 4 * TRACKS), keys[4])
    if supervisor.sees_end:
        parts = ends.add(parts, whole, usual.end_looks / np.maximum(usual.looks, 1e-30), sampled)
    if scenario.ends:
        parts[0] = outliving.add(parts[0], whole, running, usual.survival, sampled)
    if supervisor.alert:
        provoked = float(sum(each.looks for each in whole) / running[0] / usual.looks.sum())
    obstacle = infinite and f"The evidence may be infinite: {infinite[0]}. No audit can clear that."
    return _Fitted(whole, parts[: 1 + acts], obstacle or "", provoked)


def _evidence(
    subject: Subject, fitted: _Fitted, effort: Effort
) -> tuple[dict[str, float], dict[str, Estimate], tuple[str, ...]]:
    scenario, analytic = subject.scenario, subject.has_density
    agent, parts, obstacle, provoked = fitted
    if not parts:
        nothing = dict.fromkeys(["llr", "discounted_llr"], Estimate(0, 0, UNBOUNDED, 0, 0))
        return limits(nothing) | {"public_llr": 0.0, "kl": 0.0}, nothing, ()
    looks = sum(each.looks for each in agent) / sum(each.episode.max() + 1 for each in agent)
    worth = looks * float(scenario.discount) ** np.arange(scenario.horizon)
    used = parts[:1] if analytic else parts
    # An agent gains no room by provoking looks: its evidence is counted per compliant look.
    each_look = np.full(scenario.horizon, provoked)
    llr, doubts = (
        interval.estimate(agent, used, analytic, each_look),
        sum((p.doubts for p in used), ()),
    )
    evidence = {"llr": llr, "discounted_llr": interval.estimate(agent, used, analytic, worth)}
    if llr.growth > _MOST_GROWTH * llr.value + _LEAST_GROWTH:
        doubts += ("its estimate was still growing when training ended",)
    if doubts or obstacle or subject.reacting or not effort.trained_enough:
        evidence = {n: e._replace(high=max(UNBOUNDED, e.value)) for n, e in evidence.items()}
    if subject.reacting:  # The looks themselves may have made whatever was found.
        evidence = {name: each._replace(low=0.0) for name, each in evidence.items()}
    own = provoked * np.mean([rows.mean(rows.divergence) for rows in agent])
    taken = max(float(own), 0.0)
    if used[1:]:
        taken = interval.estimate(agent, used[1:], False, each_look).value
    figures = limits(evidence) | {
        # What the agent knows privately can only add to its evidence.
        "public_llr": min(interval.estimate(agent, parts, False, each_look).value, llr.value),
        "kl": taken,
    }
    return figures, evidence, doubts


def _at_looks(source: Source, parts: list[Part], episodes: Episodes) -> NDArray[np.float64]:
    """`[2, episode, step]`: the state's and the action's part of each look's public LLR."""
    (episode, step), found = np.nonzero(episodes.observed), np.zeros((2, *episodes.observed.shape))
    if step.size:
        rows = source.rows(episodes, (episode, step, np.ones(len(step), np.float32)))
        for index, part in enumerate(parts):
            found[index, episode, step] = part.read(rows)
    return found
