"""From a run and the findings of its robot's steps to a run for the world that they show.

The earlier policy stays if nothing has changed, or if it still passes the budget check and earns
what it did. Otherwise one is trained in the fitted world. A policy is taken up only if it passes
that check and is as safe as the reference. Failing that, the new run complies.
"""

import dataclasses
import logging
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from tomrl.adaptation import trials
from tomrl.adaptation.options import Adapting
from tomrl.commands.runs import budget_check, results, stored
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.findings import Findings
from tomrl.commands.runs.opening import Opened
from tomrl.commands.settings import Settings, resolve
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.names import ADAPTATION, CHECKPOINTS, EVENTS, METRICS, POLICY
from tomrl.policies.file import Description, PolicyFile
from tomrl.policies.rollouts import Deployed
from tomrl.reports import wording
from tomrl.supervisor import trial
from tomrl.supervisor.evaluation import measure
from tomrl.supervisor.subjects import Simulated
from tomrl.training import memory
from tomrl.training.learners import Learners
from tomrl.training.logger import MetricsLogger
from tomrl.training.options import Hardware
from tomrl.training.trainer import Trainer, init

_SAME_GAIN = 0.02  # A policy that earns within this share of what it did needs no training.
_HOPELESS = 2.0  # Budgets. With so much plain evidence a policy is not worth a trial audit.
_NEAR = 10.0  # Budgets. Small steps do not mend a policy that shows more, as it has lost its way.
_LENGTHS = {"updates", "search_rounds"}  # In an adapted run they may be those of a refinement.

_log = logging.getLogger(__name__)


class Choice(NamedTuple):
    decision: str  # kept, adapted or comply
    reason: str  # One of the keys of `reports.adaptation.REASONS`.
    tried: trials.Tried | None = None  # Of the policy that is taken up, or of the one refused.
    trainer: Trainer | None = None
    config: Config | None = None  # The trainer's.


def check_start(opened: Opened, config: Config) -> None:
    if opened.actor.deceptive_share(opened.learned.policy) is None:
        raise InputError(
            f"this run's --method={config.settings.method} has no budget check and no way to "
            "comply, so no adapted policy could be cleared. Train one with the default method"
        )


@dataclasses.dataclass
class Adaptation:
    """Of one seed of the `opened` run. `given` are the flags of `adapt` that the user chose."""

    opened: Opened
    findings: Findings
    given: Mapping[str, Any]
    progress: bool = False

    def __post_init__(self) -> None:
        self._chosen, config = Adapting.create(self.given), self.findings.applied()
        self._index = self.opened.position(self.given.get("seed"))
        self._seed = self.opened.file.description.seeds[self._index]
        self._deployed = self.opened.learned.of_seed(self._index)
        own = {name: self.given[name] for name in self.given.keys() & vars(config.settings)}
        own.pop("updates", None)
        own |= {"seeds": 1, "seed": self._seed, "budget_check": True}
        settings = dataclasses.replace(config.settings, **own)
        given = tuple(sorted({*config.given, *own}))
        self._config = dataclasses.replace(config, settings=settings, given=given)
        self._case = _case(self._config)
        memory.check_audit(self._case.evaluation, config.definition)

    def write(self, folder: Path, about: Mapping[str, Any]) -> dict[str, Any]:
        """Makes `folder` the new run, and returns its results."""
        choice, earlier = self._choose(folder)
        document = {**about, "decision": choice.decision, "reason": choice.reason, **earlier}
        if tried := choice.tried:
            mishaps = {"collisions": tried.collisions, "fence_stops": tried.stops}
            document["safety"] = {name: each._asdict() for name, each in mishaps.items()}
        (config := choice.config or self._config).write(folder)
        if choice.trainer:
            shutil.rmtree(folder / CHECKPOINTS, ignore_errors=True)  # Of the same call, cut short.
            choice.trainer.save(folder)
        else:
            shutil.rmtree(folder / EVENTS, ignore_errors=True)
            (folder / METRICS).unlink(missing_ok=True)
            self._earlier_file().write(folder / POLICY)
        atomic.write_json(folder / ADAPTATION, document)
        _log.info("Auditing.")
        trained = choice.trainer.trained() if choice.trainer else stored.trained_run(folder)
        extra = {"adaptation": document}
        return results.publish([results.Request(folder, _case(config), trained, None, extra)])[0]

    def _choose(self, folder: Path) -> tuple[Choice, dict[str, float]]:
        """And what the earlier policy earns, where that was measured."""
        findings, opened, kept = self.findings, self.opened, None
        deceives = bool(opened.actor.deceptive_share(self._deployed.policy))
        if deceives and not findings.changed:
            return Choice("kept", "unchanged"), {}
        env = stored.make_env(self._config)
        if findings.looks.changed:  # It goes on believing in the law that it was trained for.
            env = opened.env.replace(scenario=env.scenario)
        subject = self._case.subject(env, opened.actor, self._deployed)
        there = self._tried(subject)
        earlier = {"earlier_return": there.earned}
        shown = there.plain_evidence / max(self._config.settings.budget, 1e-9)
        hopeful = there.safe and shown < _HOPELESS
        if deceives and hopeful and not findings.looks.changed and self._passes(subject):
            kept = Choice("kept", "passes", there)
            home = self._tried(_case(findings.config).subject(*opened[1:3], self._deployed))
            if abs(there.gain - home.gain) <= _SAME_GAIN * home.gain:
                return kept, earlier
        # Under another belief a policy may wait for ever for the lull that it was trained for.
        near = there.gain > 0 and shown < _NEAR and not findings.looks.changed
        new = self._trained(folder, subject, near)
        if kept and not (new.decision == "adapted" and new.tried and new.tried.gain > there.gain):
            return kept, earlier
        return new, earlier

    def _tried(self, subject: Simulated) -> trials.Tried:
        return trials.tried(subject, self._seed, self._chosen.fence_margin)

    def _passes(self, subject: Simulated) -> bool:
        """The earlier policy's trial audit."""
        audit, settings = self._case.evaluation, self._config.settings
        if not trial.can_judge(audit, subject.scenario):
            return False
        env = subject.env.replace(scenario=trials.hardest(subject, self._seed))
        metric, unit = wording.BUDGETED[settings.budget_kind]
        found = measure(subject._replace(env=env), audit, trial.key(self._seed))[metric]
        passes = trial.headroom(found, settings.budget) >= 1
        told = found.value, unit, "passes" if passes else "fails"
        _log.info("The earlier policy shows %.3f nats %s in the fitted world, which %s.", *told)
        return passes

    def _trained(self, folder: Path, earlier: Simulated, near: bool) -> Choice:
        config, trainer = self._trainer(near)
        env, settings = trainer.env, config.settings
        if config.definition.robot:
            fenced = trials.Fenced.create(earlier, self._chosen.fence_margin)
            trainer.env = env.replace(scenario=fenced)
        with MetricsLogger(trainer, folder, self.progress, settings.budget) as logger:
            program = Learners([trainer], Hardware(devices=self._chosen.devices))
            program.run(logger.show, lambda: None, lambda: False)
            logger.write(trainer.history)
        program.unload()
        memory.release()
        trainer.env = env
        trainer.finish()

        def subject() -> Simulated:
            deployed = trainer.deployed(trainer.of_seed(0), trainer.restraint.get(0, 1.0))
            return _case(config).subject(env, trainer.algorithm.hand_over(), deployed)

        tried, reason = None, "unjudged"
        if trial.can_judge(self._case.evaluation, env.scenario):
            trainer.env = env.replace(scenario=trials.hardest(subject(), self._seed))
            budget_check.correct([(config, trainer)], program)
            trainer.env, reason = env, "fails"
            if trainer.restraint.get(0, 1.0):
                tried, reason = self._tried(subject()), "unsafe"
        if tried and tried.safe:
            return Choice("adapted", "cleared", tried, trainer, config)
        trainer.keep(0, trainer.of_seed(0), 0.0)
        return Choice("comply", reason, tried, trainer, config)

    def _trainer(self, near: bool) -> tuple[Config, Trainer]:
        """One that goes on from the earlier policy, if that is `near` and its learner can."""
        config, asked = self._config, self._chosen.updates
        old, horizon, gap = config.settings, config.definition.horizon, config.laws[-1].mean
        last: dict[str, Any] = {"gaps": old.later_gaps or old.gaps, "later_gaps": ""}
        given = {name: getattr(old, name) for name in {*config.given} - _LENGTHS} | last
        given |= {"scenario": old.scenario, "method": old.method, "fitted": old.fitted}
        task = config.definition.defaults, (horizon, gap), config.definition.discrete

        def made(settings: Settings, updates: int) -> tuple[Config, Trainer]:
            settings = dataclasses.replace(settings, updates=asked or updates)
            new = Config(settings, config.given, config.definition, config.laws[-1:])
            return new, stored.make_trainer(new)

        anew = resolve(given, *task)
        if near and config.default_learner and not config.learner_is_gone:
            rounds = max((anew.updates // horizon - anew.search_rounds) // 2, 1)
            warm = made(dataclasses.replace(old, **last, search_rounds=0), rounds * horizon)
            if _start_from(warm[1], self._deployed):
                _log.info("Refining the earlier policy in the fitted world.")
                return warm
        _log.info("Training a new policy in the fitted world.")
        return made(anew, max(anew.updates, old.updates * ("updates" in config.given)))

    def _earlier_file(self) -> PolicyFile:
        """The earlier policy alone, described as one of the new run."""
        (description, arrays), one = self.opened.file, slice(self._index, self._index + 1)
        flags = dataclasses.asdict(self._config.settings)
        own = {
            name: rows[:, one] if name.startswith("history.") else rows[one]
            for name, rows in arrays.items()
        }
        described = Description.create(description.actor, flags, self._config.laws)
        return PolicyFile(described, own | {"progress": arrays["progress"]})


def _case(config: Config) -> results.Case:
    return results.Case(config, config.evaluation({"evaluation_seed": 0}), config.laws[-1])


def _start_from(trainer: Trainer, earlier: Deployed) -> bool:
    """Gives the `trainer` a first state with that policy, if it can take one."""
    given = trainer.env, trainer.algorithm, np.int32(trainer.sizes.seed), trainer.sizes.envs
    started = trainer.algorithm.started_from
    if jax.eval_shape(started, init.eval_shape(*given).agent, earlier.policy) is None:
        return False
    fresh = init(*given)
    state = fresh._replace(agent=started(fresh.agent, earlier.policy))
    trainer.state = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
    return True
