"""The auditor of continuous states: puts the density, the classifier and the tail together."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor import density, networks, states
from tomrl.supervisor.auditor.actions import ActionModel
from tomrl.supervisor.auditor.descent import Fit
from tomrl.supervisor.auditor.inputs import Encoded, Encoder
from tomrl.supervisor.auditor.sample import Fitted, Reading, Sample, Split
from tomrl.supervisor.auditor.states import Tail
from tomrl.supervisor.options import Effort

_MODEL_ERROR = 0.08  # At the usual effort. With the last look it is twice that.
_HIDDEN = 0.0006  # Nats a look for each number in a pair of looks. Rare ones hide in its spread.
_MOST_MISFIT = 0.15  # Nats by which E r under the reference may miss 1.


class Tracks(NamedTuple):
    """Whole episodes `[episode, step, ·]` of the reference, from which its density is learned."""

    state: NDArray[Any]
    charted: tuple[int, ...]  # The features that stand for the state in the density, if any do.
    usual: NDArray[Any]  # Those features, or else the state.
    widened: NDArray[Any] | None  # The same with more action noise. Without it no tail is fitted.


class Auditor(NamedTuple):
    encoder: Encoder
    classifier: Any
    model: ActionModel
    actions: Any
    tail: Tail
    offset: float
    earlier: Any = None  # A classifier of the last look alone, for the auditor that knows it.

    def watch(self, sample: Sample) -> Reading:
        encoded = _after(self.earlier, self.encoder(sample), self.encoder.clock)
        return self.read(encoded, networks.logits(self.classifier, encoded, self.encoder.clock))

    def read(self, encoded: Encoded, logit: NDArray[Any]) -> Reading:
        action = networks.action_llr(self.model, self.actions, encoded, self.encoder.clock)
        reading = self.tail.read(encoded, logit, self.offset, self.earlier is not None)
        return reading._replace(action=action)


def fit(
    model: ActionModel,
    agent: Split,
    reference: Split,
    tracks: Tracks,
    effort: Effort,
    rng: np.random.Generator,
) -> Fitted:
    """The `reference` is seen at the agent's own steps, so the time alone tells nothing."""
    encoder = _encoder(agent.fitted, reference.fitted, tracks, effort, rng)
    clock, size, other_rng = encoder.clock, (effort.width, effort.steps, rng), rng.spawn(1)[0]
    with ThreadPoolExecutor(2) as pool:  # Each network is too small to use two cores by itself.
        own, compliant = (list(pool.map(encoder.__call__, side)) for side in (agent, reference))
        halved = -(-effort.width // 2), -(-effort.steps // 2)
        fitting = pool.submit(networks.fit_actions, model, own[0], clock, *halved, other_rng)
        earlier = None
        if encoder.forecast is not None:
            lasts = own[0].last_look(), compliant[0].last_look()
            earlier = networks.fit_classifier(*lasts, clock, *halved, rng).params
            own, compliant = ([_after(earlier, e, clock) for e in s] for s in (own, compliant))
        classifier = networks.fit_classifier(own[0], compliant[0], clock, *size)
        logits = functools.partial(networks.logits, classifier.params, clock=clock)
        ours, theirs = (list(zip(s, pool.map(logits, s), strict=True)) for s in (own, compliant))
    actions = fitting.result()
    tail = states.fit_tail(ours[0], theirs[1], len(clock), None if tracks.widened is None else rng)
    offsets, variances = zip(*map(states.normalise, [tail] * 2, ours, theirs), strict=True)
    auditor = Auditor(encoder, classifier.params, model, actions.params, tail, offsets[1], earlier)
    readings = auditor._replace(offset=offsets[0]).read(*ours[0]), auditor.read(*ours[1])
    growth = _growth(auditor, classifier, actions, own[1], compliant[1])
    error = _MODEL_ERROR * max(effort.usual_steps / effort.steps, 1) ** 0.5
    error *= 1 if earlier is None else 2
    misfit = abs(offsets[1]) * agent.held_out.mean(tail.margin(*ours[1]) <= 0)
    doubts = (f"its ratio averages {np.exp(offsets[1]):.2f} under the reference, and not 1",)
    doubted = growth, error, doubts * (misfit > _MOST_MISFIT)
    hidden = 0.0 if earlier is None else _HIDDEN * own[0].scores.shape[1]
    return Fitted(auditor.watch, readings, sum(variances) / 4, *doubted, hidden=hidden)


def _encoder(
    agent: Sample, reference: Sample, tracks: Tracks, effort: Effort, rng: np.random.Generator
) -> Encoder:
    looks = np.bincount(agent.step, agent.weight, tracks.state.shape[1]).astype(np.float64)
    if tracks.widened is None:
        fitted = density.fit(tracks.usual, tracks.usual, looks, 0, rng)
    else:
        fitted = density.fit(tracks.usual, tracks.widened, looks, effort.steps // 2, rng)
    return Encoder.create(fitted, tracks.charted, tracks.state, reference, looks)


def _after(earlier: Any, encoded: Encoded, clock: NDArray[Any]) -> Encoded:
    """With what the last look alone shows as its base, so that only the rest is left to learn."""
    if earlier is None:
        return encoded
    known = encoded.sample.context[:, 1]  # A first look has nothing before it.
    return encoded._replace(base=known * networks.logits(earlier, encoded.last_look(), clock))


def _growth(
    auditor: Auditor, classifier: Fit, actions: Fit, own: Encoded, compliant: Encoded
) -> tuple[float, float]:
    """How much more each network finds in held-out looks than it did halfway through training."""
    clock, tail = auditor.encoder.clock, auditor.tail

    def in_states(params: Any) -> float:  # The bound of Nguyen, Wainwright and Jordan.
        ours, theirs = (
            np.minimum(networks.logits(params, each, clock), tail.logit_edge)
            for each in (own, compliant)
        )
        return own.sample.mean(ours) - compliant.sample.mean(np.exp(theirs))

    def in_actions(params: Any) -> float:
        return own.sample.mean(networks.action_llr(auditor.model, params, own, clock))

    state, action = (
        0.0 if fit.params is fit.halfway else max(found(fit.params) - found(fit.halfway), 0.0)
        for found, fit in ((in_states, classifier), (in_actions, actions))
    )
    return state, action
