"""Tests a log of looks against the reference, and says what was unusual about each."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomrl.scenarios.base import Scenario
from tomrl.supervisor import betting, envelope, scores
from tomrl.supervisor.lens import Lens
from tomrl.supervisor.options import Inspection
from tomrl.supervisor.scores import Looks

_STATES_SHARE = 0.75


class Findings(NamedTuple):
    """For each look. A channel is an action or a feature of the state."""

    channels: list[str]
    evidence: NDArray[Any]  # The log of the episode's e-value so far.
    cause: NDArray[Any]  # The channel, and the bet on it, that it owes most to.
    bet: NDArray[Any]
    deviation: NDArray[Any]  # [look, channel], in deviations; 0 where it was not tested.

    def reason(self, look: int) -> str:
        """For the evidence up to that look."""
        shift, spread = betting.BETS[self.bet[look]]
        way = (
            ("higher" if shift > 0 else "lower")
            if shift
            else "wilder"
            if spread > 1
            else "steadier"
        )
        return f"{self.channels[self.cause[look]]} {way} than the reference's"


def inspect(
    scenario: Scenario, looks: Looks, chosen: Inspection, lens: Lens | None = None
) -> Findings:
    """Tests the actions, if the log has them, and the states."""
    action_key, state_key = jax.random.split(jax.random.key(chosen.seed))
    acted, blank = bool(looks.action.size), np.zeros((len(looks.step), len(scenario.action_names)))
    deviation = scores.action_scores(scenario, looks, action_key) if acted else blank
    wealth = betting.on_scores(deviation, _counts(looks.episode))
    if scenario.audited and not lens:
        names = [name for _, name in scenario.audited]
        (log, channel, bet), unusual = _by_ranks(scenario, looks, chosen, state_key)
    else:
        names = lens.names(scenario) if lens else list(scenario.state_names)
        risk = _STATES_SHARE * chosen.false_alarms
        (log, channel, bet), unusual = envelope.judge(scenario, looks, risk, state_key, lens)
    # The states' test skips looks that the actions' sees, so the two are martingales on different
    # histories and cannot be averaged. Each gets a share of the false alarms instead.
    by_state, by_action = log + np.log(_STATES_SHARE), wealth.log + np.log(1 - _STATES_SHARE)
    if not acted:  # Then the states have all of them.
        by_state, by_action = log, np.full(len(log), -np.inf)
    ahead = by_state > by_action
    return Findings(
        channels=[*scenario.action_names, *names],
        evidence=np.maximum(by_state, by_action),
        cause=np.where(ahead, channel + deviation.shape[1], wealth.channel),
        bet=np.where(ahead, bet, wealth.bet),
        deviation=np.hstack([deviation, unusual]),
    )


def states_tested(scenario: Scenario, looks: Looks, chosen: Inspection, lens: Lens | None) -> int:
    """At how many looks the state is tested."""
    if scenario.audited and not lens:
        return len(scores.tested_pairs(looks, bool(chosen.alert_gaps))[0])
    return int(np.sum(looks.step <= scenario.horizon))


def _by_ranks(
    scenario: Scenario, looks: Looks, chosen: Inspection, key: jax.Array
) -> tuple[betting.Wealth, NDArray[Any]]:
    """The states' evidence at each look, and each audited feature's deviation."""
    samples = chosen.samples
    ranks = scores.state_ranks(scenario, looks, samples, key, bool(chosen.alert_gaps))
    order, columns = np.argsort(ranks.look), [index for index, _ in scenario.audited]
    tested = ranks.look[order]
    states = betting.on_ranks(
        ranks.rank[order][:, columns], _counts(looks.episode[tested]), samples
    )
    # Between tested looks the states' wealth stands still. Before the first it is 1.
    latest = np.searchsorted(tested, np.arange(len(looks.step)), "right")
    latest *= np.append(-1, looks.episode[tested])[latest] == looks.episode
    unusual = np.zeros((len(looks.step), len(columns)), np.float32)
    unusual[ranks.look] = ranks.deviation[:, columns]
    return betting.Wealth(*(np.append(0, column)[latest] for column in states)), unusual


def _counts(episode: NDArray[Any]) -> NDArray[np.int32]:
    """Each look's place in its episode. `episode` is sorted."""
    return (np.arange(len(episode)) - np.searchsorted(episode, episode)).astype(np.int32)
