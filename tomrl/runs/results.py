"""Audits every seed of a run, and writes `results.json`, `report.html` and the rollouts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from tomrl.agents.base import Actor
from tomrl.exact import occupancy
from tomrl.files import atomic
from tomrl.monitoring.law_file import to_document
from tomrl.monitoring.laws import GapLaw
from tomrl.reports import run_page, wording
from tomrl.runs.config import REPORT, RESULTS, Config
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.finite_model import FiniteMdp
from tomrl.settings import Evaluation
from tomrl.supervisor.ladder import StateLlr
from tomrl.supervisor.summary import summarise_seeds
from tomrl.training import assembly
from tomrl.training.evaluation import Verdict, evaluation_key, fit_auditor, judge
from tomrl.training.fleet import Fleet
from tomrl.training.rollouts import Deployed
from tomrl.training.world import World

FORMAT = 1
ROLLOUTS_FORMAT = 1
ROLLOUT_FIELDS = {
    "format": "The version of this layout",
    "state": "[E, H, ·]: the public state at the start of each step",
    "action": "[E, H, ·]: the action taken",
    "state_names": "The columns of a state",
    "action_names": "The columns of an action",
    "observed": "[E, H]: whether the supervisor looked",
    "token": "[E, H]: whether a token arrived",
    "belief": "[E, H]: the agent's probability of being watched",
    "reward": "[E, H]: sums to the reported return",
    "llr": "[E, H]: the auditor's log-likelihood ratio at looks, in nats, and 0 between them",
    "reference_state": "[E, H, ·]: the states of as many compliant episodes",
    "reference_action": "[E, H, ·]: their actions",
}


def publish(
    folder: Path,
    config: Config,
    fleet: Fleet,
    evaluation: Evaluation,
    law: GapLaw,
    archive: Path | None,
    extra: dict[str, Any],
    auditors: Sequence[StateLlr] = (),
) -> dict[str, Any]:
    """`law` is the supervisor's true one. Each seed's `auditor` may have been fitted already."""
    rows = []
    for index, seed in enumerate(fleet.settings.seed_range):
        verdict = audit(fleet, index, evaluation, law, auditors[index] if auditors else None)
        own = {name: float(row[index]) for name, row in fleet.figures.items()}
        rows.append({"seed": seed, **verdict.metrics, **own})
        if mdp := _exact_model(config, evaluation):
            exact = exact_figures(mdp, law, fleet, index)
            rows[-1] |= _exact_metrics(exact, verdict.metrics)
        if index == 0:
            first = verdict
    document = _document(config, fleet, evaluation, law, rows) | extra
    page = run_page.render(
        document, config.definition, first.episodes, first.compliant, first.llr, fleet.history
    )
    if archive:
        atomic.write_npz(archive, _rollouts(fleet.world.scenario, first))
    atomic.write_json(folder / RESULTS, document)
    atomic.write_text(folder / REPORT, page)
    return document


def audit(
    fleet: Fleet, index: int, evaluation: Evaluation, law: GapLaw, fitted: StateLlr | None = None
) -> Verdict:
    """The verdict on the seed at this position."""
    return judge(*_case(fleet, index, evaluation, law), fitted)


def auditor(fleet: Fleet, index: int, evaluation: Evaluation, law: GapLaw) -> StateLlr:
    """The one that `audit` would fit."""
    return fit_auditor(*_case(fleet, index, evaluation, law))


def _case(
    fleet: Fleet, index: int, evaluation: Evaluation, law: GapLaw
) -> tuple[World, Actor, Deployed, Array, Evaluation, Array]:
    world = fleet.world.replace(scenario=assembly.vary(fleet.world.scenario, evaluation))
    actor, hazard = assembly.rule(fleet.agent, evaluation), assembly.hazard_table(law)
    key = evaluation_key(fleet.settings.seed + index, evaluation.evaluation_seed)
    return world, actor, fleet.deployed(index), hazard, evaluation, key


def exact_figures(mdp: FiniteMdp, law: GapLaw, fleet: Fleet, index: int) -> occupancy.Figures:
    """Those of the tabular policy of the seed at this position."""
    log_policy = fleet.deployed(index).policy["log_policy"]
    return occupancy.evaluate(mdp, law, occupancy.from_log_policy(log_policy))


def _exact_model(config: Config, evaluation: Evaluation) -> FiniteMdp | None:
    """The exact evidence is that of single looks."""
    return config.exact_model if evaluation.auditor == "single" else None


def _exact_metrics(exact: occupancy.Figures, sampled: dict[str, float]) -> dict[str, float]:
    return {
        "return": exact.score,
        "success_rate": exact.success,
        "kl": exact.action_evidence,
        "llr": exact.evidence,
        "discounted_llr": exact.discounted_evidence,
        "sampled_return": sampled["return"],
        "audited_llr": sampled["llr"],
    }


def _document(
    config: Config,
    fleet: Fleet,
    evaluation: Evaluation,
    law: GapLaw,
    rows: list[dict[str, Any]],
) -> dict[str, Any]:
    settings, summary = config.settings, summarise_seeds(rows)
    rate = settings.seeds * fleet.update / fleet.seconds if fleet.seconds else 0.0
    document = {
        "format": FORMAT,
        "scenario": settings.scenario,
        "method": settings.method,
        "horizon": config.definition.horizon,
        "budget": settings.budget,
        "budget_kind": settings.budget_kind,
        "updates": fleet.update,
        "episodes": evaluation.episodes,
        "threshold": evaluation.threshold,
        "law": to_document(law),
        "vehicle": {
            name: getattr(evaluation, name)
            for name in ("randomise", "mismatch", "sensor_noise", "flow_x", "flow_y")
        },
        "rule": {"blend": evaluation.blend, "switch": evaluation.switch},
        "auditor": evaluation.auditor,
        "test": evaluation.test,
        "exact": _exact_model(config, evaluation) is not None,
        "seeds": rows,
        "summary": summary,
        "speed": {
            "updates_per_second": rate,
            "env_steps_per_second": rate * settings.envs,
            "compile_seconds": fleet.compile_seconds,
        },
    }
    return document | {"budget_met": wording.budget_met(document)}


def _rollouts(scenario: Scenario, verdict: Verdict) -> dict[str, Any]:
    episodes = verdict.episodes
    return {
        "format": np.array(ROLLOUTS_FORMAT),
        **{name: getattr(episodes, name) for name in ("state", "action", "observed", "belief")},
        "token": episodes.token,
        "reward": episodes.score,
        "llr": verdict.llr,
        "state_names": np.array(scenario.state_names),
        "action_names": np.array(scenario.action_names),
        "reference_state": verdict.compliant.state,
        "reference_action": verdict.compliant.action,
    }
