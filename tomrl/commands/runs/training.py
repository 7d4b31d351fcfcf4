"""Trains runs in their folders, as many at once as share a program and fit in memory."""

import collections
import contextlib
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tomrl.commands.runs import budget_check, results, stored, tracking
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.folders import claim, is_finished
from tomrl.commands.runs.opening import read_run
from tomrl.errors import InputError
from tomrl.files import claims
from tomrl.files.names import CHECKPOINTS, CONFIG, POLICY, RESULTS
from tomrl.files.text import read_json
from tomrl.migrations import checkpoint
from tomrl.migrations import config as migration
from tomrl.policies.file import PolicyFile
from tomrl.training import devices, layout, learners, memory
from tomrl.training.logger import MetricsLogger
from tomrl.training.options import Hardware
from tomrl.training.preemption import Preemption
from tomrl.training.saving import Saver
from tomrl.training.trainer import Trainer

_LEAST_ENVS = 8
_MOST_RUNS = 128  # In a batch. Each holds files open.

_log = logging.getLogger(__name__)


def train(runs: Mapping[Path, Config], hardware: Hardware, progress: bool) -> list[dict[str, Any]]:
    """The results of each run, in order. Finished runs are only read."""
    _refuse_unread(runs)
    if hardware.wandb:
        devices.start_for([config.settings for config in runs.values()], hardware)
    with tracking.following(hardware.wandb if hardware.wandb and layout.leads() else "", runs):
        return _train(runs, hardware, progress)


def _train(runs: Mapping[Path, Config], hardware: Hardware, progress: bool) -> list[dict[str, Any]]:
    if not hardware.joins_hosts and all(_is_whole(*run) for run in runs.items()):
        for folder in runs:
            _log.info("%s is already finished.", folder)
        return [read_json(folder / RESULTS, own=True) for folder in runs]
    for config in runs.values():
        memory.check_audit(config.settings, config.definition)
        memory.check_training(settings := config.settings)
        if config.default_learner:
            if settings.envs % 2 or settings.envs < _LEAST_ENVS:
                raise InputError(
                    f"--envs is {settings.envs}; it must be even and at least {_LEAST_ENVS}, as "
                    "the default learner gives each agent a compliant twin, and some agents explore"
                )
            held = settings.seeds * settings.reference_episodes
            memory.check_episodes(held, config.definition.horizon)
            memory.check_round(settings, config.definition.horizon)
    devices.start_for([config.settings for config in runs.values()], hardware)
    for batch in _batches(runs):
        with contextlib.ExitStack() as stack:
            for folder in batch if layout.leads() else []:
                stack.enter_context(claim(folder, runs[folder]))
            layout.meet("claimed")
            _train_batch(batch, runs, hardware, progress)
        batch.clear()
    layout.meet("audited")
    return [read_json(folder / RESULTS, own=True) for folder in runs]


def holding(
    folder: Path, runs: Mapping[Path, Config], hardware: Hardware
) -> contextlib.AbstractContextManager[Any]:
    """A claim to the `folder` in which these runs lie. Of several hosts, the leading one has it."""
    devices.start_for([config.settings for config in runs.values()], hardware)
    return claims.claim(folder) if layout.leads() else contextlib.nullcontext()


def _refuse_unread(runs: Mapping[Path, Config]) -> None:
    """A run that exists keeps the command that started it."""
    unread = set.intersection(*(config.unread for config in runs.values()))
    if unread and not any((folder / CONFIG).exists() for folder in runs):
        raise InputError(
            f"--{min(unread)} is for plain KL-SAC, and the default learner trains this method. "
            "Leave it out."
        )


def _is_whole(folder: Path, config: Config) -> bool:
    """Whether the run is finished, and its policy can be read."""
    if not is_finished(folder, config):
        return False
    if (folder / POLICY).exists():
        with contextlib.suppress(InputError):
            return PolicyFile.read(folder / POLICY).update == config.settings.updates
    return not (folder / POLICY).exists() and migration.version(read_run(folder)[0]) == 1


def _batches(runs: Mapping[Path, Config]) -> Iterator[dict[Path, Trainer]]:
    kinds: dict[Any, dict[Path, Trainer]] = collections.defaultdict(dict)
    for folder, config in runs.items():
        trainer = stored.make_trainer(config)
        kinds[learners.kind(trainer)][folder] = trainer
    for alike in kinds.values():
        first = next(iter(alike.values()))
        size = layout.agreed(min(memory.runs_that_fit(first.sizes, first.shapes()), _MOST_RUNS))
        while alike:
            yield {folder: alike.pop(folder) for folder in list(alike)[:size]}


def _train_batch(
    batch: Mapping[Path, Trainer], runs: Mapping[Path, Config], hardware: Hardware, progress: bool
) -> None:
    left: dict[Path, Trainer] = {}
    for folder, trainer in batch.items():
        if layout.agreed(_is_whole(folder, runs[folder])):
            _log.info("%s is already finished.", folder)
            continue
        if found := checkpoint.load(folder / CHECKPOINTS, set_aside=True):
            trainer.restore(found)
            trainer.save_policy(folder)  # A kill may have come between the two files.
        if found and not trainer.done:
            _log.info("Resuming %s at update %s.", folder, f"{trainer.update:,}")
        if not (trainer.done and layout.agreed(is_finished(folder, runs[folder]))):
            left[folder] = trainer
    if not all(trainer.done for trainer in left.values()):
        _train_together(left, runs, hardware, progress)
    requests = []
    for folder in layout.own_share(list(left)):
        config = runs[folder]
        case = results.Case(config, config.evaluation({"evaluation_seed": 0}), config.laws[-1])
        requests.append(results.Request(folder, case, left[folder].trained()))
    results.publish(requests)


def _train_together(
    group: Mapping[Path, Trainer], runs: Mapping[Path, Config], hardware: Hardware, progress: bool
) -> None:
    """Trains, finishes and saves."""
    trainers = list(group.values())
    learning = {folder: trainer for folder, trainer in group.items() if not trainer.done}
    slowest = min(trainers, key=lambda trainer: trainer.update)
    with contextlib.ExitStack() as stack:
        loggers = {
            folder: stack.enter_context(
                MetricsLogger(
                    each, folder, progress and each is slowest, runs[folder].settings.budget
                )
            )
            for folder, each in (group.items() if layout.leads() else [])
        }
        saver = stack.enter_context(Saver(group, loggers))

        def show() -> None:
            for logger in loggers.values():
                logger.show()

        _log.info("Compiling.")
        program = learners.Learners(trainers, hardware)
        with Preemption() as preemption:
            program.run(show, saver.save, preemption.asked)
            saver.wait()
        program.unload()
        memory.release()
        _log.info("Auditing.")
        for trainer in learning.values():
            trainer.finish()
        # No checkpoint holds a policy half way through the check, so a resumed run does it all.
        budget_check.correct([(runs[folder], each) for folder, each in learning.items()], program)
        saver.save()
