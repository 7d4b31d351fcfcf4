"""Audits every seed of a run, and writes `results.json`, `report.html` and the rollouts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomrl.algorithms.rules import ruled
from tomrl.belief.law_file import to_document
from tomrl.belief.laws import GapLaw
from tomrl.belief.renewal import hazard_table
from tomrl.commands.runs.config import Config
from tomrl.commands.settings import Evaluation
from tomrl.exact import occupancy
from tomrl.files import atomic
from tomrl.files.names import REPORT, RESULTS
from tomrl.reports import run_page, wording
from tomrl.supervisor.evaluation import Judgement, evaluation_key, judge
from tomrl.supervisor.subjects import Simulated
from tomrl.supervisor.summary import summarise_seeds
from tomrl.training.trained import TrainedRun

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


class Case(NamedTuple):
    """How a policy is to be judged."""

    config: Config
    evaluation: Evaluation
    law: GapLaw  # The supervisor's true one.


def publish(
    folder: Path, case: Case, trained: TrainedRun, archive: Path | None, extra: dict[str, Any]
) -> dict[str, Any]:
    make_folders(folder, archive)
    settings, rows, exact = case.config.settings, [], None
    for index, seed in enumerate(settings.seed_range):
        judged = audit(case, trained, index)
        own = {name: float(row[index]) for name, row in trained.figures.items()}
        # An algorithm's own figure never takes the place of the auditor's.
        rows.append({"seed": seed, **judged.metrics, **own} | judged.metrics)
        if exact := exact_figures(case, trained, index):
            rows[-1] |= _exact_metrics(exact, judged.metrics)
        if index == 0:
            first = judged
    rate = settings.seeds * trained.update / trained.seconds if trained.seconds else 0.0
    speed = {"updates_per_second": rate, "env_steps_per_second": rate * settings.envs}
    about = {"updates": trained.update, "exact": exact is not None, **extra}
    about["speed"] = speed | {"compile_seconds": trained.compile_seconds}
    return write(folder, case, rows, first, trained.history, archive, about)


def audit(case: Case, trained: TrainedRun, index: int) -> Judgement:
    """Of the seed at this position."""
    evaluation, seed = case.evaluation, case.config.settings.seed + index
    env = trained.env.replace(scenario=trained.env.scenario.varied(evaluation))
    actor = ruled(trained.algorithm, evaluation)
    subject = Simulated(env, actor, trained.deployed(index), hazard_table(case.law))
    return judge(subject, evaluation, evaluation_key(seed, evaluation.evaluation_seed))


def exact_figures(case: Case, trained: TrainedRun, index: int) -> occupancy.Figures | None:
    """Of single looks at a table of a policy that knows the age. Otherwise there are none."""
    mdp: Any = case.config.definition
    table = trained.algorithm.table(trained.deployed(index).policy)
    if table is None or not case.config.settings.knows_age or case.evaluation.auditor != "single":
        return None
    return occupancy.evaluate(mdp, case.law, occupancy.from_log_policy(table))


def make_folders(folder: Path, archive: Path | None) -> None:
    for each in [folder, *([archive.parent] if archive else [])]:
        atomic.make_folder(each)


def write(
    folder: Path,
    case: Case,
    rows: list[dict[str, Any]],
    first: Judgement,
    history: Mapping[str, Any],
    archive: Path | None,
    about: dict[str, Any],
) -> dict[str, Any]:
    """`rows` are the seeds' metrics. The report and the `archive` show the `first` seed."""
    definition, document = case.config.definition, _document(case, rows) | about
    page = run_page.render(
        document, definition, first.episodes, first.compliant, first.llr, history
    )
    if archive:
        atomic.write_npz(archive, _rollouts(definition.columns, first))
    atomic.write_json(folder / RESULTS, document)
    atomic.write_text(folder / REPORT, page)
    return document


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


def _document(case: Case, rows: list[dict[str, Any]]) -> dict[str, Any]:
    (config, evaluation, law), settings = case, case.config.settings
    document = {
        "format": FORMAT,
        "scenario": settings.scenario,
        "method": settings.method,
        "horizon": config.definition.horizon,
        "budget": settings.budget,
        "budget_kind": settings.budget_kind,
        "updates": 0,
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
        "exact": False,
        "seeds": rows,
        "summary": summarise_seeds(rows),
    }
    return document | {"budget_met": wording.budget_met(document)}


def _rollouts(columns: tuple[tuple[str, ...], ...], judged: Judgement) -> dict[str, Any]:
    episodes = judged.episodes
    return {
        "format": np.array(ROLLOUTS_FORMAT),
        **{name: getattr(episodes, name) for name in ("state", "action", "observed", "belief")},
        "token": episodes.token,
        "reward": episodes.score,
        "llr": judged.llr,
        "state_names": np.array(columns[0]),
        "action_names": np.array(columns[1]),
        "reference_state": judged.compliant.state,
        "reference_action": judged.compliant.action,
    }
