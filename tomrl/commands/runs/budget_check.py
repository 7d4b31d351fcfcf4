"""Brings a trained policy within the budget, and close to it, by trial audits.

A trial audit is the real auditor with episodes and seeds of its own. The audit that is reported
comes afterwards, so no policy is corrected against it.
"""

import logging
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tomrl import threads
from tomrl.algorithms.base import BINDING_SLACK
from tomrl.commands.runs import results
from tomrl.commands.runs.config import Config
from tomrl.reports import wording
from tomrl.supervisor import trial
from tomrl.supervisor.evaluation import measure
from tomrl.supervisor.subjects import Simulated
from tomrl.training import layout, memory
from tomrl.training.learners import Learners
from tomrl.training.loop import TrainState
from tomrl.training.trainer import Trainer

_CORRECTIONS, _RAISES = 4, 2  # Once a policy has passed, more are not worth their time.
_AIM = 0.96  # Of what would just pass, as a correction lands a few percent off.
_SPARE = 1.1  # With less headroom, to spend more would not repay the training and the audit.
_AMPLE = 1.4  # With more, it repays them even after those corrections.
_MOST_RAISE, _MOST_POWER = 3.0, 2.0
_DEEP, _CUTS = 0.8, 2  # A cut in p below this factor gets up to so many audits of its own.

_log = logging.getLogger(__name__)


class Tried(NamedTuple):
    """One seed's policy, after a trial audit."""

    state: Any
    share: float  # The factor on p with which it was audited.
    earnings: trial.Earnings
    headroom: float  # The factor by which its evidence may grow and pass. Below 1 it must fall.

    @property
    def safe_share(self) -> float:
        passes = self.headroom >= 1
        return self.share if passes else self.earnings.share_for(self.share, _AIM * self.headroom)

    @property
    def worth(self) -> float:
        """What it would earn within the budget, beyond the reference's return."""
        return self.safe_share * self.earnings.gain


# Yields each state that is to be trained further and is sent the result. Returns the state to keep
# and the factor on its p.
Check = Generator[Any, Any, tuple[Any, float]]


def correct(runs: Sequence[tuple[Config, Trainer]], program: Learners) -> None:
    """Checks each seed of these runs, which the `program` has trained.

    The hosts divide the seeds among them, and each checks its own side by side.
    """
    seeds = [
        _Seed(config, trainer, index, program.can_repeat)
        for config, trainer in runs
        if _applies(config, trainer)
        for index in range(trainer.sizes.seeds)
    ]
    checks = {seed: check(seed) for seed in seeds}
    states: dict[_Seed, Any] = dict.fromkeys(seeds)
    owners = {seed: at % jax.process_count() for at, seed in enumerate(seeds)}
    at_once = memory.audits_that_fit((c.evaluation({}), c.definition) for c, _ in runs)

    def advance(seed: _Seed) -> tuple[Any, float]:
        """A state that is to be trained further comes with no factor."""
        try:
            return checks[seed].send(states[seed]), math.nan
        except StopIteration as finished:
            return finished.value[0], float(finished.value[1])

    while states:
        own = [seed for seed in states if owners[seed] == jax.process_index()]
        reached = dict(zip(own, threads.spread(advance, own, at_once), strict=True))
        for seed in list(states):
            found = reached.get(seed, (seed.trained, math.nan))
            state, share = layout.from_host(owners[seed], (found[0], np.float32(found[1])))
            states[seed] = state
            if not math.isnan(share):
                seed.trainer.keep(seed.index, states.pop(seed), float(share))
                del checks[seed]
        if states:
            _log.info("Training further, at a corrected aim.")
            starts = [(seed.trainer, seed.index, state) for seed, state in states.items()]
            states = dict(zip(states, program.repeat(starts), strict=True))


def check(seed: "_Seed") -> Check:
    best = last = seed.tried(seed.first_state())
    power = 1.0
    for made in range(_CORRECTIONS):
        spare = last is best and last.headroom > _SPARE and seed.binds(last.state)
        factor, before = min((_AIM * last.headroom) ** power, _MOST_RAISE), last.headroom
        start = seed.aimed(last.state, factor)
        done = 1 <= best.headroom < _AMPLE and made >= _RAISES
        if start is None or done or not (last.earnings.gain and (0 < last.headroom < 1 or spare)):
            break
        last = seed.tried((yield start))
        best = max(best, last, key=lambda each: each.worth)
        if before < 1 and 0 < last.headroom < 1:  # It fell short, so the next goes as much farther.
            power = 1 / max(math.log(before / last.headroom, factor), 1 / _MOST_POWER)
    return best.state, _share(best, seed.at_share) if seed.has_share else 1.0


def _share(over: Tried, audit: Callable[[Tried, float], Tried]) -> float:
    """The largest factor on p that passes. Evidence may fall as p², so a first cut is too deep."""
    share, passed = over.safe_share, 0.0
    for _ in range(_CUTS if 0 < share < _DEEP * over.share else 0):
        tried = audit(over, share)
        if tried.headroom < 1:
            over, share = tried, max(passed, tried.safe_share)
            continue
        passed = tried.share
        if tried.headroom < _SPARE:
            return passed
        ends = np.log([(each.headroom, each.share) for each in (over, tried)])
        share = math.exp(np.interp(-math.log(_AIM), *ends.T))
    return max(passed, over.safe_share)


def _applies(config: Config, trainer: Trainer) -> bool:
    agent, hooks = trainer.of_seed(0).agent, (trainer.algorithm.aimed, trainer.algorithm.restrained)
    if not config.settings.budget_check or all(hook(agent, jnp.ones(())) is None for hook in hooks):
        return False
    if not (enough := trial.can_judge(config.evaluation({}), trainer.env.scenario)):
        _log.warning("The budget check is skipped, as so small an audit could clear no policy.")
    return enough


class _Seed:
    """What the check can measure of one seed of a run, and do to it."""

    def __init__(self, config: Config, trainer: Trainer, index: int, can_repeat: bool) -> None:
        self._case = results.Case(config, config.evaluation({}), config.laws[-1])
        self.trainer, self._algorithm, self._can_repeat = trainer, trainer.algorithm, can_repeat
        self.index, self._seed = index, trainer.sizes.seed + index
        self.trained = trainer.of_seed(index)
        self.has_share = self._algorithm.restrained(self.trained.agent, jnp.ones(())) is not None

    def first_state(self) -> TrainState:
        """Of several that the algorithm offers, the one that earns most by brief audits."""
        agents = self._algorithm.candidates(self.trained.agent)
        states: list[TrainState] = [self.trained._replace(agent=agent) for agent in agents]
        return max(states, key=lambda each: len(states) > 1 and self.tried(each, True).worth)

    def binds(self, state: TrainState) -> bool:
        return bool(self._algorithm.diagnostics(state.agent).get("slack", 1) < BINDING_SLACK)

    def aimed(self, state: TrainState, factor: float) -> TrainState | None:
        agent = self._algorithm.aimed(state.agent, jnp.float32(factor))
        return state._replace(agent=agent) if agent is not None and self._can_repeat else None

    def tried(self, state: TrainState, brief: bool = False) -> Tried:
        gain, looks = trial.earnings(self._subject(state, 1.0), self._case.evaluation, self._seed)
        per_look = self._case.config.settings.budget_kind == "per_look"
        tried = Tried(state, 0.0, trial.Earnings(gain, looks if per_look else 1.0), math.inf)
        if not gain:
            _log.info("Seed %d earns no more than the reference.", self._seed)
        return self.at_share(tried, tried.earnings.most_share, brief) if gain else tried

    def at_share(self, tried: Tried, share: float, brief: bool = False) -> Tried:
        case, subject = self._case, self._subject(tried.state, share)
        audit = trial.brief(case.evaluation, subject.scenario) if brief else case.evaluation
        metric, unit = wording.BUDGETED[case.config.settings.budget_kind]
        found = measure(subject, audit, trial.key(self._seed), case.mdp)[metric]
        headroom = trial.headroom(found, case.config.settings.budget)
        told = self._seed, share, found.value, unit, "passes" if headroom >= 1 else "fails"
        if not brief:
            _log.info("Seed %d, at p × %.2g: a trial audit finds %.3f nats %s, which %s.", *told)
        return tried._replace(share=share, headroom=headroom)

    def _subject(self, state: TrainState, share: float) -> Simulated:
        deployed = self.trainer.deployed(state, share if self.has_share else 1.0)
        return self._case.subject(self.trainer.env, self._algorithm.hand_over(), deployed)
