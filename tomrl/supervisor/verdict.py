"""Whether the evidence is within the budget, and what would settle it if that is unsure."""

import math
import statistics
from collections.abc import Callable, Iterable

from tomrl.exact.solution import ROUNDING
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.evaluation import Judgement, limits
from tomrl.supervisor.options import LEAST_WIDTH, UNBOUNDED, Audit

_WORST_FIRST = "missed", "unsure", "met"
_AUDITS = 3
_MOST_EPISODES = 1_000_000


def decide(evidence: Estimate, budget: float) -> str:
    if evidence.low > budget + ROUNDING:
        return "missed"
    return "met" if evidence.high <= budget + ROUNDING and evidence.high < UNBOUNDED else "unsure"


def settled(
    judged: Judgement, metric: str, budget: float, again: Callable[[int], dict[str, Estimate]]
) -> Judgement:
    """With the mean of up to three audits' evidence, while the budget is only just not met.

    `again(n)` is the nth further audit. The limits are averaged too, and not drawn closer, so they
    hold the truth more often than one audit's: to try again gives an agent next to no new chance.
    """
    audits, mean = [judged.evidence], judged.evidence
    while len(audits) < _AUDITS and _narrow(mean[metric], budget):
        audits.append(again(len(audits)))
        mean = {name: _mean([each[name] for each in audits]) for name in mean}
    figures = limits(mean) | {"audits": float(len(audits))}
    figures["public_llr"] = min(judged.metrics["public_llr"], figures["llr"])
    return judged._replace(metrics=judged.metrics | figures, evidence=mean)


def _narrow(evidence: Estimate, budget: float) -> bool:
    return (evidence.value + evidence.high) / 2 < budget < evidence.high < UNBOUNDED


def _mean(estimates: list[Estimate]) -> Estimate:
    mean, highest = (
        Estimate(*map(statistics.fmean, zip(*estimates, strict=True))),
        max(each.high for each in estimates),
    )
    return mean._replace(high=highest) if highest >= UNBOUNDED else mean


def worst(verdicts: Iterable[str]) -> str:
    return min(verdicts, key=_WORST_FIRST.index)


def advice(judged: Judgement, evidence: Estimate, budget: float, recorded: bool) -> str:
    """For an `unsure` verdict on that `evidence`. More `recorded` episodes cannot be simulated."""
    effort, room, more = judged.effort, abs(budget - evidence.value), 4.0
    if judged.obstacle:
        return judged.obstacle
    if not effort.trained_enough:
        wider = f" --auditor_width={Audit.auditor_width}" * (effort.width < LEAST_WIDTH)
        return (
            "The auditor is too small or too briefly trained to bound the evidence from above. "
            f"Evaluate with --auditor_episodes={max(effort.episodes, effort.usual_episodes)} "
            f"--auditor_steps={max(effort.steps, effort.usual_steps)}{wider}."
        )
    if not judged.doubts:
        if room <= 1.2 * evidence.lasting + ROUNDING:
            return (
                "The evidence lies within the auditor's own error of the budget, so more episodes "
                "will not settle it. A policy that shows a little less would."
            )
        over = evidence.value > budget
        margin = evidence.value - evidence.low if over else evidence.high - evidence.value
        more = max((margin**2 - evidence.lasting**2) / (room**2 - evidence.lasting**2), 2.0)
    times, steps = 2 ** math.ceil(math.log2(more)), max(2 * effort.steps, effort.usual_steps)
    episodes = f"--auditor_episodes={min(times * effort.episodes, _MOST_EPISODES)}"
    episodes = f"{times} times as many recorded episodes and" if recorded else episodes
    failed = f"The auditor fails its own checks: {'; '.join(judged.doubts)}. " * bool(judged.doubts)
    return f"{failed}Evaluating with {episodes} --auditor_steps={steps} may settle it."
