"""Tests a log of looks against the reference, and says what was unusual about each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomrl.scenarios.base import Scenario
from tomrl.supervisor import betting, scores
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
    scenario: Scenario, looks: Looks, features: Mapping[int, str], samples: int, seed: int
) -> Findings:
    """`features` names the public ones to test. Without them only the actions are tested."""
    action_key, state_key = jax.random.split(jax.random.key(seed))
    acted, blank = bool(looks.action.size), np.zeros((len(looks.step), len(scenario.action_names)))
    deviation = scores.action_scores(scenario, looks, action_key) if acted else blank
    wealth = betting.on_scores(deviation, _counts(looks.episode))
    if not features:
        return Findings([*scenario.action_names], *wealth, deviation)
    ranks = scores.state_ranks(scenario, looks, samples, state_key)
    order, columns = np.argsort(ranks.look), list(features)
    tested = ranks.look[order]
    states = betting.on_ranks(
        ranks.rank[order][:, columns], _counts(looks.episode[tested]), samples
    )
    # Between tested looks the states' wealth stands still. Before the first it is 1.
    latest = np.searchsorted(tested, np.arange(len(looks.step)), "right")
    latest *= np.append(-1, looks.episode[tested])[latest] == looks.episode
    log, channel, bet = (np.append(0, column)[latest] for column in states)
    # The states' test skips looks that the actions' sees, so the two are martingales on different
    # histories and cannot be averaged. Each gets a share of the false alarms instead.
    by_state, by_action = log + np.log(_STATES_SHARE), wealth.log + np.log(1 - _STATES_SHARE)
    if not acted:  # Then the states have all of them.
        by_state, by_action = log, np.full(len(log), -np.inf)
    ahead = by_state > by_action
    unusual = np.zeros((len(log), len(features)), np.float32)
    unusual[ranks.look] = ranks.deviation[:, columns]
    return Findings(
        channels=[*scenario.action_names, *features.values()],
        evidence=np.maximum(by_state, by_action),
        cause=np.where(ahead, channel + deviation.shape[1], wealth.channel),
        bet=np.where(ahead, bet, wealth.bet),
        deviation=np.hstack([deviation, unusual]),
    )


def _counts(episode: NDArray[Any]) -> NDArray[np.int32]:
    """Each look's place in its episode. `episode` is sorted."""
    return (np.arange(len(episode)) - np.searchsorted(episode, episode)).astype(np.int32)
