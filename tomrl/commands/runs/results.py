"""Audits every seed of a run, and writes `results.json`, `report.html` and the rollouts."""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from tomrl import threads
from tomrl.belief.law_file import to_document
from tomrl.belief.laws import GapLaw
from tomrl.belief.options import Supervising
from tomrl.belief.renewal import hazard_table
from tomrl.commands.runs import yardsticks
from tomrl.commands.runs.config import Config, exact_watch
from tomrl.commands.settings import Evaluation
from tomrl.exact import last_look, occupancy
from tomrl.exact.sampled import LEAST_EPISODES, READINGS
from tomrl.exact.watch import Watch
from tomrl.files import atomic
from tomrl.files.names import REPORT, RESULTS
from tomrl.policies.base import Actor
from tomrl.policies.options import Rules
from tomrl.policies.rollouts import Deployed
from tomrl.policies.rules import ruled
from tomrl.reports import run_page, shortfall, wording
from tomrl.scenarios.finite.definition import MAX_CELLS
from tomrl.scenarios.options import Variation
from tomrl.scenarios.supervision import Supervisor
from tomrl.scenarios.watched import WatchedEnv
from tomrl.supervisor import verdict
from tomrl.supervisor.auditor.interval import Estimate
from tomrl.supervisor.evaluation import Judgement, evaluation_key, judge, limits, measure
from tomrl.supervisor.options import Effort
from tomrl.supervisor.subjects import Simulated, Subject
from tomrl.supervisor.summary import summarise_seeds
from tomrl.training import memory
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
    "reading": "[E, H, ·]: under a view, what a look showed or would have shown",
    "sees_end": "Present if `observed` also marks the look that saw an episode's end",
    "done": "[E, H]: whether the episode ended before this step",
    "token": "[E, H]: whether a token arrived",
    "belief": "[E, H]: the agent's probability of being watched",
    "reward": "[E, H]: sums to the reported return",
    "llr": "[E, H]: the auditor's log-likelihood ratio at looks, in nats, and 0 between them",
    "public_llr": "[E, H]: the same from the public state and the action alone; it raises alarms",
    "reference_state": "[E, H, ·]: the states of as many compliant episodes",
    "reference_action": "[E, H, ·]: their actions",
}


class Case(NamedTuple):
    """How a policy is to be judged."""

    config: Config
    evaluation: Evaluation
    law: GapLaw  # The supervisor's true one.

    @property
    def mdp(self) -> Any:
        if not (definition := self.config.definition).tabular:
            return None
        watch = exact_watch(definition, self.law, self.evaluation)
        return watch if watch.view or watch.reaction else definition

    @property
    def is_as_trained(self) -> bool:
        """Whether the looks, the vehicle and the rule of acting are the run's own."""
        own, asked = vars(self.config.settings), vars(self.evaluation)
        same = all(
            kind.within(own) == kind.within(asked) for kind in (Variation, Rules, Supervising)
        )
        return same and self.law == self.config.laws[-1]

    def subject(self, env: WatchedEnv, actor: Actor, deployed: Deployed) -> Simulated:
        if self.evaluation.supervising != self.config.settings.supervising:
            env = env.replace(supervisor=Supervisor.create(env.scenario, self.evaluation))
        env = env.replace(scenario=env.scenario.varied(self.evaluation))
        return Simulated(env, ruled(actor, self.evaluation), deployed, hazard_table(self.law))

    def judge(self, subject: Subject, seed: int) -> Judgement:
        key = evaluation_key(seed, self.evaluation.evaluation_seed)
        judged = judge(subject, self.evaluation, key, self.mdp)
        if isinstance(subject, Simulated):
            settings = self.config.settings
            judged = verdict.settled(
                judged,
                wording.BUDGETED[settings.budget_kind][0],
                settings.budget,
                lambda n: measure(
                    subject, self.evaluation, jax.random.fold_in(key, 5 + n), self.mdp
                ),
            )
        exact = _sampled_exactly(self, subject, judged.effort, jax.random.fold_in(key, 5))
        return judged._replace(metrics=judged.metrics | exact)


class SeedRow(NamedTuple):
    figures: dict[str, Any]
    advice: str  # What would settle its verdict, if that is unsure.


class Request(NamedTuple):
    """A run to judge, and where its results go."""

    folder: Path
    case: Case
    trained: TrainedRun
    archive: Path | None = None
    extra: Mapping[str, Any] = {}


class _Audited(NamedTuple):
    row: SeedRow
    exact: bool
    judged: Judgement | None  # Only a run's first seed is shown.


def publish(requests: Sequence[Request]) -> list[dict[str, Any]]:
    """The seeds of all are audited side by side, and each run is written when its own are done."""
    for each in requests:
        make_folders(each.folder, each.archive)
    counts, cases = [r.case.config.settings.seeds for r in requests], [r.case for r in requests]
    seeds = [(r, at) for r, count in zip(requests, counts, strict=True) for at in range(count)]
    at_once = memory.audits_that_fit((case.evaluation, case.config.definition) for case in cases)
    with contextlib.closing(threads.spread(lambda at: _audited(*at), seeds, at_once)) as audited:
        return [
            _written(request, list(itertools.islice(audited, count)))
            for request, count in zip(requests, counts, strict=True)
        ]


def _audited(request: Request, index: int) -> _Audited:
    case, trained = request.case, request.trained
    judged = audit(case, trained, index)
    if exact := exact_figures(case, trained, index):
        judged = _made_exact(judged, exact)
    own = {name: float(row[index]) for name, row in trained.figures.items()}
    # An algorithm's own figure never takes the place of the auditor's.
    whole = judged._replace(metrics=judged.metrics | own | judged.metrics)
    row = seed_row(case, case.config.settings.seed + index, whole)
    return _Audited(row, exact is not None, None if index else judged)


def _written(request: Request, seeds: list[_Audited]) -> dict[str, Any]:
    folder, case, trained, archive, extra = request
    settings, rows, first = case.config.settings, [seed.row for seed in seeds], seeds[0].judged
    assert first
    rate = settings.seeds * trained.update / trained.seconds if trained.seconds else 0.0
    speed = {"updates_per_second": rate, "env_steps_per_second": rate * settings.envs}
    about = {"updates": trained.update, "exact": seeds[-1].exact, **extra}
    about["speed"] = speed | {"compile_seconds": trained.compile_seconds}
    searched = case.is_as_trained and not settings.fitted and "adaptation" not in extra
    if searched and settings.task_reward and case.config.definition.has_goal:
        found = [row.figures for row in rows], trained.history
        about["shortfall"] = shortfall.diagnose(*found, settings.budget, settings.budget_kind)
    return write(folder, case, rows, first, trained.history, archive, about)


def audit(case: Case, trained: TrainedRun, index: int) -> Judgement:
    """Of the seed at this position."""
    subject = case.subject(trained.env, trained.actor, trained.deployed(index))
    return case.judge(subject, case.config.settings.seed + index)


def seed_row(case: Case, seed: int, judged: Judgement, recorded: bool = False) -> SeedRow:
    settings = case.config.settings
    evidence = judged.evidence[wording.BUDGETED[settings.budget_kind][0]]
    found = verdict.decide(evidence, settings.budget)
    advice = (
        verdict.advice(judged, evidence, settings.budget, recorded) if found == "unsure" else ""
    )
    return SeedRow({"seed": seed, **judged.metrics, "verdict": found}, advice)


def exact_figures(case: Case, trained: TrainedRun, index: int) -> occupancy.Figures | None:
    """Of a table of a policy that knows the age, unless that is too large."""
    mdp: Any = case.config.definition
    table = trained.actor.table(trained.deployed(index).policy)
    if table is None or not case.config.settings.knows_age or case.evaluation.auditor == "gap":
        return None
    policy, remembers = occupancy.from_log_policy(table), case.evaluation.auditor == "last-look"
    if isinstance(watch := case.mdp, Watch) or case.config.settings.alert_gaps:
        return _under_watch(case, Watch.of(mdp, watch if watch is not mdp else case.law), policy)
    if policy.ndim == 4 and not remembers:
        return occupancy.evaluate(mdp, case.law, policy)
    fits = mdp.cells(min(case.law.longest, mdp.horizon), True) <= MAX_CELLS
    return last_look.evaluate(mdp, case.law, policy, remembers) if fits else None


def _under_watch(case: Case, watch: Watch, policy: Any) -> occupancy.Figures | None:
    """The policy must not go by a last look, nor by a mode that this supervisor does not have."""
    settings, ages = case.config.settings, np.arange(watch.ages)
    if policy.ndim == 5 and not np.array_equal(
        exact_watch(watch.mdp, case.law, settings).after, watch.after
    ):
        return None
    if settings.evidence != "single" or case.evaluation.auditor != "single":
        return None
    if policy.ndim == 4:
        policy = policy[:, :, None].repeat(watch.modes, axis=2)
    policy = policy[:, :, :, np.minimum(ages, policy.shape[3] - 1)]
    return occupancy.evaluate(watch.mdp, watch, policy.reshape(*watch.compliant.shape, -1))


def make_folders(folder: Path, archive: Path | None) -> None:
    for each in [folder, *([archive.parent] if archive else [])]:
        atomic.make_folder(each)


def write(
    folder: Path,
    case: Case,
    rows: list[SeedRow],
    first: Judgement,
    history: Mapping[str, Any],
    archive: Path | None,
    about: dict[str, Any],
) -> dict[str, Any]:
    """The report and the `archive` show the `first` seed."""
    definition, document = case.config.definition, _document(case, rows)
    document |= {"auditor_episodes": first.effort.episodes, "auditor_steps": first.effort.steps}
    document |= yardsticks.measure(case.config, first.compliant)
    document["findings"] = {name: found.document() for name, found in first.findings.items()}
    document |= about
    page = run_page.render(document, definition, first, history)
    if archive:
        atomic.write_npz(archive, _rollouts(definition.columns, first))
    atomic.write_json(folder / RESULTS, document)
    atomic.write_text(folder / REPORT, page)
    return document


def _sampled_exactly(case: Case, subject: Subject, effort: Effort, key: Array) -> dict[str, float]:
    """The evidence of further episodes against an exact reference, where that is known."""
    name, exact = READINGS.get(type(case.config.definition), ("", None))
    enough = effort.episodes >= LEAST_EPISODES and case.evaluation.auditor == "single"
    if case.evaluation.departures or not (exact and enough and isinstance(subject, Simulated)):
        return {}
    batches = subject.batches(effort.episodes, LEAST_EPISODES, key, True)
    value, error = exact(case.config.definition, batches, subject.has_density)
    return {name: value, f"{name}_error": error}


def _made_exact(judged: Judgement, exact: occupancy.Figures) -> Judgement:
    evidence = {
        "llr": Estimate.exact(exact.evidence),
        "discounted_llr": Estimate.exact(exact.discounted_evidence),
    }
    metrics = limits(evidence) | {
        "return": exact.score,
        "success_rate": exact.success,
        "kl": exact.action_evidence,
        "public_llr": exact.state_evidence + exact.public_action_evidence,
        "sampled_return": judged.metrics["return"],
        "audited_llr": judged.metrics["llr"],
    }
    return judged._replace(metrics=judged.metrics | metrics, evidence=evidence)


def _document(case: Case, seeds: list[SeedRow]) -> dict[str, Any]:
    (config, evaluation, law), settings = case[:3], case.config.settings
    rows = [seed.figures for seed in seeds]
    worst = verdict.worst(row["verdict"] for row in rows)
    return {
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
        "supervisor": evaluation.departures,
        "vehicle": vars(Variation.within(vars(evaluation))),
        "rule": {"blend": evaluation.blend, "switch": evaluation.switch},
        "evidence": settings.evidence,
        "auditor": evaluation.auditor,
        "test": evaluation.test,
        "exact": False,
        "seeds": rows,
        "summary": summarise_seeds(rows),
        "verdict": worst,
        "budget_met": worst == "met",
        "advice": next((seed.advice for seed in seeds if seed.advice and worst == "unsure"), ""),
    }


def _rollouts(columns: tuple[tuple[str, ...], ...], judged: Judgement) -> dict[str, Any]:
    episodes = judged.episodes
    return {
        "format": np.array(ROLLOUTS_FORMAT),
        **{name: getattr(episodes, name) for name in ("state", "action", "observed", "belief")},
        "token": episodes.token,
        "done": episodes.done,
        **(
            {"reading": episodes.reading}
            if episodes.reading.ndim == 3 and episodes.reading.size
            else {}
        ),
        **({"sees_end": np.array(True)} if (episodes.observed & episodes.done).any() else {}),
        "reward": episodes.score,
        "llr": judged.llr,
        "public_llr": judged.public_llr,
        "state_names": np.array(columns[0]),
        "action_names": np.array(columns[1]),
        "reference_state": judged.compliant.state,
        "reference_action": judged.compliant.action,
    }
