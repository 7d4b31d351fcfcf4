"""Has a finished run judged in private, and lets it deceive less often if it would not pass.

The audit that is reported comes afterwards, from another auditor and other episodes.
"""

import logging
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from tomrl.commands.runs import results
from tomrl.commands.runs.config import Config
from tomrl.reports import wording
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.evaluation import TRIAL_SEED
from tomrl.supervisor.options import UNBOUNDED
from tomrl.training.trainer import Trainer

_ROUNDS, _DEEP = 3, 0.75
_LUCK = 0.5  # Of the upper margin: how much higher the next audit's limit may come out.
_FIXED = 0.1  # Of the budget: the part of that limit which would not shrink with p.
_DOUBTED = 2.0  # Times an estimate that has no upper limit.
_FACTORS = np.linspace(0, 1, 65)
_COMMON = 4.0  # Compliant looks measure the evidence at ratios up to this.
_MOST_COMMON = 0.7  # Of the evidence. The auditor's own noise looks like such a part too.

_log = logging.getLogger(__name__)


def correct(config: Config, trainer: Trainer) -> None:
    settings, algorithm = config.settings, trainer.algorithm
    if not (settings.trial_audit and settings.refit_episodes and hasattr(algorithm, "restrained")):
        return
    evaluation = config.evaluation({})
    effort = evaluation.effort(config.definition.horizon, len(config.definition.columns[0]))
    counted = not config.definition.dimensions and evaluation.auditor != "last-look"
    if config.definition.tabular or not (effort.trained_enough or counted):
        return
    case, learner = results.Case(config, evaluation, config.laws[-1]), cast(Any, algorithm)
    ends = trainer.env.scenario.ends
    # Only then is the ratio at another p a mixture of this one and 1, at looks of equal weight.
    mixes = evaluation.auditor == "single" and settings.budget_kind == "per_look" and not ends
    unproved = trainer.trained().figures["deceptive_share"] > 0
    for trial in range(_ROUNDS):
        trained, factors = trainer.trained(), np.ones(settings.seeds, np.float32)
        for index in np.flatnonzero(unproved):
            judged = results.audit(
                case._replace(other_seed=TRIAL_SEED - trial), trained, int(index)
            )
            evidence = judged.evidence[wording.BUDGETED[settings.budget_kind][0]]
            seen = judged.compliant_llr[judged.compliant.observed] if mixes else np.zeros(1)
            factors[index] = restraint(evidence, settings.budget, np.exp(np.minimum(seen, 9.0)))
        factors, unproved = step(factors, trial == _ROUNDS - 1, ends)
        if factors.min() < 1:
            cut = 100 * (1 - factors.min())
            _log.info("A trial audit cut the deceiving episodes by up to %.0f%%.", cut)
            agent = learner.restrained(trainer.state.agent, factors)
            trainer.state = trainer.state._replace(agent=agent)
        if not unproved.any():
            return


def step(factors: NDArray[Any], last: bool, ends: bool) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The factors to apply now, and which seeds need another trial.

    A deep cut is likely too deep: evidence often falls faster than p, and one wild episode widens a
    limit. So it is made by halves. Where episodes end, evidence may instead fall more slowly.
    """
    halved = (factors < _DEEP) & (not last)
    return np.where(halved, np.sqrt(factors), factors), halved | (ends & (factors < 1))


def restraint(evidence: Estimate, budget: float, ratios: NDArray[Any]) -> float:
    """The factor on p that should bring the next upper limit within the budget.

    `ratios` are the auditor's at compliant looks.
    """
    needed = evidence.high + _LUCK * (evidence.high - evidence.value)
    needed = _DOUBTED * evidence.value if evidence.high >= UNBOUNDED else needed
    if needed <= budget:
        return 1.0
    wanted = (1 - _FIXED) * budget / (needed - _FIXED * budget)
    return float(np.interp(wanted, remaining(_FACTORS, evidence.value, ratios), _FACTORS))


def remaining(factors: NDArray[Any], nats: float, ratios: NDArray[Any]) -> NDArray[np.float64]:
    """The share of these `nats` that is left after each of the `factors` on p, which end at 1.

    Evidence is convex in p and 0 at 0, so it falls at least as fast. The part that lies in states
    which the reference visits too falls about as p², and its looks show how much that is.
    """
    mixed = 1 + factors[:, None] * (ratios[ratios < _COMMON] - 1)
    common = np.sum(xlogy(mixed, mixed) - mixed + 1, axis=1) / ratios.size + 1e-30 * factors
    share = min(common[-1] / max(nats, 1e-30), _MOST_COMMON)
    return np.asarray(share * common / common[-1] + (1 - share) * factors)
