"""The auditor of finitely many states. The reference's law is known, and the agent's is counted."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomrl.exact import occupancy
from tomrl.exact.watch import Watch
from tomrl.scenarios import census
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.finite.definition import FiniteMdp
from tomrl.supervisor.auditor.rows import grouped
from tomrl.supervisor.auditor.sample import Part, Reading, Sample, Split

_IMPOSSIBLE = 1e-300
_PRIOR_ROWS = 2.0  # So many rows are added to every group's.
_FLAT = 0.1  # The share of them that is spread evenly, and not as the reference's are.
_CENSUSES, _LEAST_OVERFIT = 4, 0.25
_MOST_MISSED = 1e-3  # Of the looks: those at a state that no census met at that step.


class _Counts(NamedTuple):
    """The weight of each distinct row of whole numbers."""

    keys: NDArray[np.uint64]
    totals: NDArray[Any]

    @classmethod
    def create(cls, rows: NDArray[Any], weight: NDArray[Any]) -> "_Counts":
        keys, index = np.unique(_hashed(rows), return_inverse=True)
        return cls(keys, np.bincount(index, weight / weight.mean()))

    def __call__(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        keys = _hashed(rows)
        place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[place] == keys, self.totals[place], 0.0)


def fit(mdp: FiniteMdp | Watch, agent: Split) -> list[Part]:
    """Under a view a row's `state` is its reading, and there is no part for the action."""
    chance = functools.partial(_compliant_chance, mdp)
    if not isinstance(mdp, Watch):
        return _fit(agent, mdp.reference, chance)
    if not mdp.view:
        return _fit(agent, mdp.mdp.reference, chance)
    if not agent.fitted.context.size:
        return [_of_readings(mdp, agent)]
    return _fit(agent, np.ones((mdp.expected.shape[1], mdp.mdp.actions)), chance)[:1]


def _of_readings(watch: Watch, agent: Split) -> Part:
    """A row's one feature is the true state. Readings may be far more than states and actions, so
    those are counted, and the view's table gives the readings' law."""
    rows, usual = agent.fitted, watch.usual[..., None] * watch.mdp.reference
    seen = _PRIOR_ROWS * ((1 - _FLAT) * usual + _FLAT / usual[0].size)
    np.add.at(
        seen, (rows.step, rows.features[:, 0], rows.draw[:, 0]), rows.weight / rows.weight.mean()
    )
    own = watch.shown(seen / seen.sum(axis=(1, 2), keepdims=True))
    table = np.subtract(*np.log(np.maximum([own, watch.expected], _IMPOSSIBLE)))

    def read(sample: Sample) -> NDArray[Any]:
        return np.asarray(table[sample.step, sample.state[:, 0]])

    return Part(read, (Reading.sure(read(agent.fitted)), Reading.sure(read(agent.held_out))))


def fit_listed(scenario: Scenario, agent: Split, key: Array) -> list[Part]:
    """For a task whose states are listed. The spread of a few censuses gives their own error."""
    listed = scenario.listed
    assert listed is not None
    tables = [census.chances(scenario, each) for each in jax.random.split(key, _CENSUSES)]
    chance, rows = census.conditional(total := np.sum(tables, axis=0)), agent.held_out
    at, reference = (rows.step, rows.state[:, 0]), jax.vmap(scenario.reference)(listed.states)
    actions = np.exp(np.pad(np.float64(reference[0]), ((0, 1), (0, 0))))
    actions = np.maximum(actions / actions.sum(axis=1, keepdims=True), _IMPOSSIBLE)
    parts = _fit(agent, actions, lambda sample: chance[sample.step, sample.state[:, 0]])
    errors = [rows.mean(census.conditional(each)[at] / chance[at]) for each in tables]
    missed = rows.mean(total[at] == 0) > _MOST_MISSED
    doubts = ("some looks show a state that the reference was never found in",) * missed
    # The two readings' biases cancel but for the looks whose cell the fitted sample lacks.
    met = np.zeros(total.shape, bool)
    met[agent.fitted.step, agent.fitted.state[:, 0]] = True
    overfit = min(_LEAST_OVERFIT + 4 * rows.mean(~met[at]), 1.0)
    variance = float(np.var(errors, ddof=1)) / _CENSUSES
    return [parts[0]._replace(variance=variance, doubts=doubts, overfit=overfit), parts[1]]


def _fit(agent: Split, reference: NDArray[Any], compliant: Callable[[Sample], Any]) -> list[Part]:
    """`reference[s, a]` is π^S, and `compliant` gives its chance of each row's state."""
    cells, weight = _cells(agent.fitted), agent.fitted.weight
    groups, states, actions = (_Counts.create(each, weight) for each in cells)

    def of_state(sample: Sample) -> NDArray[Any]:
        group, state, _ = _cells(sample)
        return _log_ratio(states(state), groups(group), compliant(sample), len(reference))

    def of_action(sample: Sample) -> NDArray[Any]:
        (_, state, action), chance = (
            _cells(sample),
            reference[sample.state[:, 0], sample.draw[:, 0]],
        )
        return _log_ratio(actions(action), states(state), chance, reference.shape[1])

    return [
        Part(read, (Reading.sure(read(agent.fitted)), Reading.sure(read(agent.held_out))))
        for read in (of_state, of_action)
    ]


def impossible(mdp: FiniteMdp | Watch, agent: Split) -> tuple[str, ...]:
    """Signs of infinite evidence, which recorded episodes may show."""
    found = any((_compliant_chance(mdp, each) <= _IMPOSSIBLE).any() for each in agent)
    return ("some looks show a state that the reference cannot be in",) * found


def _log_ratio(count: Any, total: Any, compliant: Any, outcomes: int) -> NDArray[np.float64]:
    prior = (1 - _FLAT) * compliant + _FLAT / outcomes
    return np.asarray(np.log((count + _PRIOR_ROWS * prior) / (total + _PRIOR_ROWS) / compliant))


def _cells(sample: Sample) -> list[NDArray[Any]]:
    """What is known before a look, then with its state, then with its action too."""
    columns = sample.step[:, None], sample.context, sample.state, sample.draw
    return [np.hstack(columns[:count]) for count in (2, 3, 4)]


def _compliant_chance(mdp: FiniteMdp | Watch, sample: Sample) -> NDArray[np.float64]:
    """Of each row's state: at its step, or after its last look if the context holds one."""
    state = sample.state[:, 0]
    if isinstance(mdp, Watch):
        chance = _given(mdp, sample) if sample.context.size else mdp.expected[sample.step, state]
        return np.asarray(np.maximum(chance, _IMPOSSIBLE))
    chance = occupancy.compliant_states(mdp)[sample.step, state]
    if sample.context.shape[1] > 1:
        gap, seen, before, action = sample.context.T
        chain, reached = np.einsum("sa,san->sn", mdp.reference, mdp.transition), mdp.transition
        for steps in range(1, gap.max(initial=0) + 1):
            rows = (gap == steps) & (seen > 0)
            chance[rows] = reached[before[rows], action[rows], state[rows]]
            reached = reached @ chain
    return np.maximum(chance, _IMPOSSIBLE)


def _given(watch: Watch, sample: Sample) -> NDArray[np.float64]:
    """The reference's chance of what each row shows, given its gap and any last look."""
    mdp, chance = watch.mdp, np.zeros(len(sample))
    of_state, of_action = watch.view or (np.eye(mdp.states), np.ones((mdp.actions, 1)))
    chain, taken = np.einsum("sa,san->sn", mdp.reference, mdp.transition), of_action.shape[1]
    looked = watch.compliant * watch.hazard[:, None]
    by_gap = looked.reshape(mdp.horizon, mdp.states, watch.modes, -1).sum(axis=2)
    known, acted = np.column_stack([sample.step, sample.context]), mdp.reference @ of_action
    for _, rows in grouped(np.unique(_hashed(known), return_inverse=True)[1]):
        step, gap, *last = known[rows[0]]
        law = by_gap[step, :, min(gap, watch.ages) - 1] if watch.reaction else watch.usual[step]
        if last and last[0]:
            shown, action = divmod(last[1], taken)
            pairs = (watch.usual[step - gap] * of_state[:, shown])[:, None] * mdp.reference
            pairs *= of_action[:, action] if watch.view else np.arange(mdp.actions) == last[2]
            law = pairs.ravel() @ watch.moves
            for _ in range(gap - 1):
                law = law @ chain
        shown, action = np.divmod(sample.state[rows, 0], taken)
        chance[rows] = law / max(law.sum(), _IMPOSSIBLE) @ (of_state[:, shown] * acted[:, action])
    return chance


def _hashed(rows: NDArray[Any]) -> NDArray[np.uint64]:
    """One number for each row of whole numbers. Two rows share one with a chance of about 2^-60."""
    weights = np.random.default_rng(0).integers(2**64, size=rows.shape[-1], dtype=np.uint64)
    return np.asarray(rows.astype(np.uint64) @ (weights | np.uint64(1)))
