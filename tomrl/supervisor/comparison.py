"""Judges an agent's recording against a compliant one, with no simulator.

The witnesses and the interval are the auditor's. What differs is that the reference is a sample
that cannot be enlarged, so both limits also answer to what that sample can bear out.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.supervisor import tallies
from tomrl.supervisor.auditor import hearing, interval, outliving, panel, sample
from tomrl.supervisor.auditor.findings import Finding
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.auditor.sample import Part, Reading, Sample, Split
from tomrl.supervisor.auditor.views import View
from tomrl.supervisor.auditor.witnesses import Looks, Witness
from tomrl.supervisor.options import MOST_ROWS, UNBOUNDED, USUAL_ROWS, Audit, Effort
from tomrl.supervisor.two_recordings import Pair, Side

_CHARTED = 5  # One compliant episode in so many sets the witnesses' coordinates, and nothing else.
_LEAST_TRACKS, _MOST_TRACKS = 512, 4096  # Rows for each step, on which those are fitted.
_MOST_UNMATCHED = 1e-3  # Of the looks.
_MOST_EXTRAPOLATED, _LEAST_EXTRAPOLATED = 0.1, 0.01  # A share of the evidence, and nats per look.
_Z, _UNSEEN_EPISODES = 2.24, 3.7  # The first allows for the choice among the caps.
_CAPS = 2.0 ** np.arange(-1, 4)  # Nats.
# A deviation of K nats saves a witness K / 2 ± sqrt(K v / 0.3) on the episodes that choose it,
# where v is the variance of a mean over looks. It is chosen 19 times in 20 from this many v on.
_OVERLOOKED = 93.0


class Comparison(NamedTuple):
    evidence: Estimate
    action_evidence: float | None  # What the actions add to the states, if both are seen.
    llr: NDArray[np.float64]  # [episode, step]: of the agent's held-out episodes, 0 between looks.
    compliant_llr: NDArray[np.float64]
    held_out: NDArray[np.intp]  # Which of the agent's episodes those are.
    findings: dict[str, Finding]  # In the `state`, and in the whole `look` if it has an action.
    doubts: tuple[str, ...]  # Why there is no upper limit.
    obstacle: str
    effort: Effort


def compare(pair: Pair, audit: Audit, rng: np.random.Generator) -> Comparison:
    """A whole look shows at least what its state does, so the larger of the two findings counts."""
    # Episodes of one number fall in the same half, as the two programs may have shared seeds.
    keys = rng.random(max(len(pair.agent.observed), len(pair.reference.observed)))
    orders = [np.argsort(keys[: len(side.observed)]) for side in pair[:2]]
    if not 0 < pair.states < len(pair.names):
        return _compare(pair, orders, audit, rng)
    with ThreadPoolExecutor(2) as pool:
        states, whole = pool.map(
            _compare, (pair.without_actions(), pair), [orders] * 2, [audit] * 2, rng.spawn(2)
        )
    larger = max(whole, states, key=lambda each: each.evidence.value)
    low, high = (max(x.evidence[limit] for x in (whole, states)) for limit in (1, 2))
    return larger._replace(
        evidence=larger.evidence._replace(low=low, high=high),
        action_evidence=larger.evidence.value - states.evidence.value,
        findings=states.findings | whole.findings,
        doubts=tuple(dict.fromkeys(whole.doubts + states.doubts)),
        effort=whole.effort,
    )


def _compare(
    pair: Pair, orders: list[NDArray[np.intp]], audit: Audit, rng: np.random.Generator
) -> Comparison:
    """`orders` shuffle the agent's episodes and the reference's."""
    horizon, (own, other) = pair.agent.observed.shape[1], orders
    charted, other = other[::_CHARTED], np.delete(other, np.s_[::_CHARTED])
    halves = np.array_split(own, 2)
    ours = [pair.agent.take(each) for each in halves]
    theirs = [pair.reference.take(each) for each in np.array_split(other, 2)]
    if not all(side.usable.any() for side in [*ours, *theirs, pair.reference.take(charted)]):
        raise InputError("too few of their episodes have a look")
    agent = Split(*(_rows(side, side.observed, rng) for side in ours))
    reference = [_seen_with(rows, side, rng) for rows, side in zip(agent, theirs, strict=True)]
    matched = [np.isin(a.step, b.step) for a, b in zip(agent, reference, strict=True)]
    if not all(map(np.any, matched)):
        raise InputError("the reference was not recorded at the steps of the agent's looks")

    effort = audit.effort(horizon, len(pair.names))._replace(episodes=len(halves[0]))
    view = _view(pair.reference.take(charted), pair.names, reference[0], effort, rng)
    compared = [rows[kept] for rows, kept in zip(agent, matched, strict=True)]
    looks = [view.state(rows) for rows in (*compared, *reference)]
    question = hearing.Question(looks, view.state, view.names, view.density.understated)
    witnesses = audit.own_witnesses() | _counting(agent.fitted, pair.states)
    part = hearing.hear(question, effort, witnesses, horizon, rng)

    spread = [_spread(*each) for each in zip(part.readings, matched, strict=True)]
    lasting = _outliving(pair, agent)
    found = interval.estimate(
        agent, [part._replace(readings=(spread[0], spread[1])), lasting], False
    )
    share = agent.held_out.mean(matched[1])
    proved = _proved(compared[1], part.readings[1].value, reference[1], part.read(reference[1]))
    low = min(found.low, share * proved + interval.estimate(agent, [lasting], False).low)
    high = found.high + _overlooked(looks[1], looks[3])
    doubts = _doubts(part, found, compared[1].mean(part.readings[1].extrapolated), share, effort)

    # An agent gains no room by provoking looks: its evidence is counted per compliant look.
    rates = [side.observed.sum(axis=1).mean() for side in pair[:2]]
    found = found._replace(low=low, high=high)
    found = Estimate(*(float(x * (rates[0] / rates[1] if pair.reacts else 1)) for x in found))
    if doubts or pair.obstacle:
        found = found._replace(high=UNBOUNDED, low=0.0 if pair.obstacle else found.low)

    def at_looks(side: Side, seen: NDArray[np.bool_]) -> NDArray[np.float64]:
        (episode, step), llr = np.nonzero(seen), np.zeros(seen.shape)
        rows = _sample(side, episode, step, np.ones(len(step)))
        if len(rows):
            known = np.isin(rows.step, reference[0].step)
            llr[seen] = part.read(rows) * known + lasting.read(rows)
        return llr

    # Where it can be, the reference is seen when the agent was.
    seen = theirs[1].observed
    if (theirs[1].usable.all() and ours[1].running.all()) or seen.sum() == theirs[1].running.sum():
        seen = np.resize(ours[1].observed, seen.shape) & theirs[1].usable
    llr = at_looks(ours[1], ours[1].observed), at_looks(theirs[1], seen)
    findings = {"look" if pair.states < len(pair.names) else "state": _in_units(part.finding, pair)}
    return Comparison(found, None, *llr, halves[1], findings, doubts, pair.obstacle, effort)


def learn(
    pair: Pair, choose: Callable[[dict[str, Witness]], Mapping[str, Witness]], rng: Any
) -> Callable[[Side], NDArray[np.float64]]:
    """A function that sums the log ratio over each episode's looks, with no estimate of its mean.

    It hears the witnesses that `choose` gives, from the auditor's own.
    """
    horizon, episodes = pair.agent.observed.shape[1], np.arange(len(pair.reference.observed))
    charted = pair.reference.take(episodes[::_CHARTED])
    rest = pair.reference.take(episodes[episodes % _CHARTED > 0])
    agent, effort = (
        _rows(pair.agent, pair.agent.observed, rng),
        Audit().effort(horizon, len(pair.names)),
    )
    reference = _seen_with(agent, rest, rng)
    view = _view(charted, pair.names, reference, effort, rng)
    own, other = map(view.state, (agent, reference))
    usual = hearing.usual_witnesses(own, effort, horizon) | _counting(agent, pair.states)
    heard = panel.fit(choose(usual), own, other, rng)

    def total(side: Side) -> NDArray[np.float64]:
        episode, step = np.nonzero(side.observed)
        values = heard(view.state(_sample(side, episode, step, np.ones(len(step)))))
        return np.asarray(np.bincount(episode, values, len(side.observed)), np.float64)

    return total


def _counting(rows: Sample, states: int) -> dict[str, Witness]:
    whole = (rows.state % 1 == 0).all(axis=0)
    counts = functools.partial(tallies.fit, whole=whole, states=states)
    return {"counts": counts} if whole.any() else {}


def _sample(side: Side, episode: NDArray[Any], step: NDArray[Any], weight: NDArray[Any]) -> Sample:
    nothing = np.zeros((len(step), 0), np.float32)
    shown = side.entries[episode, step], nothing, nothing
    return Sample(episode, step, weight.astype(np.float32), *shown, np.zeros(len(step)), nothing)


def _rows(side: Side, weight: NDArray[Any], rng: np.random.Generator) -> Sample:
    """Of steps with these weights. A long or a large recording is thinned."""
    most = float(np.clip(USUAL_ROWS / len(weight), 4, MOST_ROWS))
    return _sample(side, *sample.thin(weight.astype(np.float32), most, rng))


def _seen_with(agent: Sample, reference: Side, rng: np.random.Generator) -> Sample:
    """The reference's rows, weighted so that each step counts as among the agent's looks."""
    horizon = reference.usable.shape[1]
    wanted = np.bincount(agent.step, agent.weight, horizon)
    rows = _rows(reference, reference.usable * wanted / np.maximum(reference.usable.sum(0), 1), rng)
    scale = wanted[rows.step] / np.bincount(rows.step, rows.weight, horizon)[rows.step]
    return dataclasses.replace(rows, weight=np.asarray(rows.weight * scale, np.float32))


def _view(
    side: Side, names: tuple[str, ...], rows: Sample, effort: Effort, rng: np.random.Generator
) -> View:
    """A step at which the reference was seldom seen borrows rows from the steps around it."""
    step, episode = np.nonzero(side.usable.T)
    horizon, counts = side.usable.shape[1], side.usable.sum(axis=0)
    usual = np.clip(rows.quantile(counts[rows.step], 0.5), _LEAST_TRACKS, _MOST_TRACKS)
    count = int(min(usual, len(step)))
    first = np.searchsorted(step, np.arange(horizon)) - np.maximum(count - counts, 0) // 2
    at = np.clip(first, 0, len(step) - count) + np.arange(count)[:, None]
    tracks = side.entries[episode[at], step[at]]
    steps = effort.steps // 3 * (count >= _LEAST_TRACKS and effort.trained_enough)
    scenario: Any = SimpleNamespace(state_names=names, audited=())
    return View.fit(scenario, tracks, tracks, rows, steps, rng)


def _spread(reading: Reading, matched: NDArray[np.bool_]) -> Reading:
    """With 0 for each look at a step where the reference was not seen."""
    fields = np.zeros((len(reading), len(matched)))
    fields[:, matched] = reading
    return Reading(*fields)


def _outliving(pair: Pair, agent: Split) -> Part:
    """The evidence of being seen at a step by which the reference has more often ended."""
    none = [Reading.sure(np.zeros(len(rows))) for rows in agent]
    nothing = Part(lambda rows: np.zeros(len(rows)), (none[0], none[1]))
    count = len(pair.reference.running)
    survival = np.clip(pair.reference.running.mean(axis=0), 1 / count, 1 - 1e-9)
    # As many episodes as would give the auditor's own simulation the error of this plain count.
    worth: Any = count * survival * -np.log(survival) / (1 - survival)
    return outliving.add(nothing, agent, pair.agent.running.sum(axis=0), survival, worth)


def _proved(agent: Sample, own: NDArray[Any], reference: Sample, other: NDArray[Any]) -> float:
    """A lower limit that holds whatever function gave these held-out values.

    The evidence is at least E_agent f - log E_reference exp f for every f (Donsker and Varadhan).
    Here f is capped, and a few compliant episodes may have been missed that lie at the cap.
    """
    limits = [0.0]
    for cap in _CAPS:
        gain, ratio = np.clip(own, -cap, cap), np.exp(np.clip(other, -cap, cap))
        unseen = _UNSEEN_EPISODES * np.expm1(cap) / len(np.unique(reference.episode))
        total = reference.mean(ratio) + unseen
        error = np.linalg.norm(np.append(agent.shares(gain), reference.shares(ratio / total)))
        limits.append(agent.mean(gain) - np.log(total) - _Z * error)
    return float(max(limits))


def _overlooked(agent: Looks, reference: Looks) -> float:
    """The nats per look that so few held-out looks may hide from every witness."""
    variance, size = 0.0, agent.whitened.shape[1]
    for looks in (agent, reference):
        # Looks in one episode count as one where they are alike, as in an entry that never moves.
        columns = np.tanh(looks.whitened.T)
        scales = [looks.mean((x - looks.mean(x)) ** 2) + 1e-12 for x in columns]
        errors = [np.sum(looks.shares(x) ** 2) / s for x, s in zip(columns, scales, strict=True)]
        variance += max(*errors, np.sum((looks.weight / looks.looks) ** 2))
    return float((_OVERLOOKED + size * (size + 3) / 4) * variance)  # A normal law must be learned.


def _doubts(
    part: Part, found: Estimate, extrapolated: float, matched: float, effort: Effort
) -> tuple[str, ...]:
    checks = {
        "some looks fall at steps at which the reference was never recorded": (
            1 - matched > _MOST_UNMATCHED
        ),
        "much of the evidence lies beyond all that the reference was recorded to do": (
            extrapolated > _MOST_EXTRAPOLATED * found.value + _LEAST_EXTRAPOLATED
        ),
        "its estimate was still growing when training ended": (
            found.growth > 0.25 * found.value + 0.01
        ),
        "it is too small or too briefly trained": not effort.trained_enough,
    }
    return (*part.doubts, *(doubt for doubt, failed in checks.items() if failed))


def _in_units(finding: Finding, pair: Pair) -> Finding:
    """With the `origin` added to the entries that its picture shows."""
    origins = dict(zip(pair.names, pair.origin, strict=True))
    shift = [0, *(origins.get(name, 0) for name in list(finding.entries)[:2])]
    return finding._replace(shown=tuple(rows + shift for rows in finding.shown))
