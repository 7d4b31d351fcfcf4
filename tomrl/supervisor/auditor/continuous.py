"""The auditor of continuous states. It asks the same witnesses about the states and the actions."""

import functools
from collections.abc import Callable
from typing import Any

from tomrl import threads
from tomrl.supervisor.auditor.hearing import Question
from tomrl.supervisor.auditor.sample import Part, Reading, Sample, Split
from tomrl.supervisor.auditor.views import Pairing, View
from tomrl.supervisor.auditor.witnesses import Looks
from tomrl.supervisor.subjects import Subject

_RANKED = 100_000  # The most states among which an action's state is ranked.


def fit(
    subject: Subject,
    view: View,
    agent: Split,
    reference: Split,
    hear: Callable[..., Part],
    rng: Any,
    acts: bool,
) -> list[Part]:
    """The `reference` is seen at the agent's own steps, so the time alone tells nothing."""
    samples, rngs, last = [*agent, *reference], rng.spawn(3), None
    looks = list(threads.spread(view.state, samples))
    states = Question(looks, view.state, view.names, view.density.understated)
    if agent.fitted.context.shape[1] > 1:
        states, last = _of_pairs(view, states, samples, subject.acts)
    questions = [lambda: states, lambda: _of_actions(subject, view, states, agent), lambda: last]
    asked = [at for at, wanted in enumerate((True, acts, last)) if wanted]
    parts = list(threads.spread(lambda at: hear(questions[at](), rng=rngs[at]), asked))
    return [_given(parts[0], parts[-1], agent.held_out), *parts[1:-1]] if last else parts


def _of_actions(subject: Subject, view: View, states: Question, agent: Split) -> Question:
    """The reference's side has the agent's own states, with compliant actions drawn afresh."""
    usual, encode = states.looks[0][:_RANKED], states.encode
    act, rows = functools.partial(view.action, usual=usual), zip(agent, states.looks, strict=False)
    looks = [
        [act(*each, compliant=side, rounding=subject.rounding) for side in (False, True)]
        for each in rows
    ]
    taken = list(view.scenario.action_names)
    names = taken, taken * view.scenario.choices or [*taken, ""], [*taken, ""]
    sides = [each[side] for side in (0, 1) for each in looks]
    share = 0.5 if subject.has_density else 1.0  # Its density then decides the verdict.
    return Question(sides, lambda sample: act(sample, encode(sample)), names, share=share)


def _of_pairs(
    view: View, now: Question, samples: list[Sample], acts: bool
) -> tuple[Question, Question]:
    """About the last look and this one together, and about the last one alone."""
    last, taken = functools.partial(view.last, acts=acts), list(view.scenario.action_names) * acts
    lasts = list(map(last, samples))
    pairing = Pairing.fit(samples[2], lasts[2], now.looks[2])
    acted = zip(now.names, (taken, taken * (view.scenario.choices or 1), taken), strict=True)
    before = [[f"{name} at the last look" for name in state + action] for state, action in acted]

    def encode(sample: Sample) -> Looks:
        return pairing.pair(sample, last(sample), view.state(sample))

    names = [first + second for first, second in zip(before, now.names, strict=True)]
    pairs = Question(
        list(map(pairing.pair, samples, lasts, now.looks)), encode, names, now.understated
    )
    return pairs, Question(lasts, last, before, now.understated)


def _given(pair: Part, last: Part, rows: Sample) -> Part:
    """p(now | last) = p(now, last) / p(last), so the last look's own log ratio comes off."""
    readings = [
        Reading(*(both - alone for both, alone in zip(*each, strict=True)))
        for each in zip(pair.readings, last.readings, strict=True)
    ]
    near = rows.mean(last.readings[1].value - last.readings[1].extrapolated)
    return pair._replace(
        read=lambda sample: pair.read(sample) - last.read(sample),
        readings=(readings[0], readings[1]),
        variance=pair.variance + (0.8 * last.model_error * near) ** 2,
        model_error=3 * pair.model_error,
    )
