"""Trains runs in their folders, as many at once as share a program and fit in memory."""

import collections
import contextlib
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tomrl.commands.runs import results, stored, trial_audit
from tomrl.commands.runs.config import Config
from tomrl.commands.runs.folders import claim
from tomrl.files.names import CHECKPOINTS, REPORT, RESULTS
from tomrl.files.text import read_json
from tomrl.training import checkpoints, devices, layout, learners, memory
from tomrl.training.logger import MetricsLogger
from tomrl.training.options import Hardware
from tomrl.training.saving import Saver
from tomrl.training.trainer import Trainer

_MOST_RUNS = 128  # In a batch. Each holds files open.
_UNUSED = "%s: no effect, as tom derives this from the task. --learner=kl-sac still reads it."

_log = logging.getLogger(__name__)


def train(runs: Mapping[Path, Config], hardware: Hardware, progress: bool) -> list[dict[str, Any]]:
    """The results of each run, in order. Finished runs are only read."""
    for config in runs.values():
        memory.check_audit(config.settings, config.definition.horizon)
        memory.check_training(settings := config.settings)
        if settings.learner == "two-stage" or settings.matched:
            held = max(settings.seeds * settings.reference_episodes, settings.refit_episodes)
            memory.check_episodes(held, config.definition.horizon)
    devices.start_for([config.settings for config in runs.values()], hardware)
    if unused := sorted({flag for config in runs.values() for flag in config.unused_flags()}):
        _log.warning(_UNUSED, ", ".join(unused))
    for batch in _batches(runs):
        with contextlib.ExitStack() as stack:
            for folder in batch if layout.leads() else []:
                stack.enter_context(claim(folder, runs[folder]))
            layout.meet("claimed")
            _train_batch(batch, runs, hardware, progress)
        batch.clear()
    layout.meet("audited")
    return [read_json(folder / RESULTS) for folder in runs]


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
    """A kill between two runs' checkpoints leaves them at different updates, and so apart."""
    groups: dict[Any, dict[Path, Trainer]] = collections.defaultdict(dict)
    for folder, trainer in batch.items():
        if checkpoint := checkpoints.load(folder / CHECKPOINTS, set_aside=True):
            trainer.restore(checkpoint)
        written = (folder / REPORT).exists() and (folder / RESULTS).exists()
        if checkpoint and trainer.update < trainer.sizes.updates:
            _log.info("Resuming %s at update %s.", folder, f"{trainer.update:,}")
        elif checkpoint and layout.agreed(written):
            _log.info("%s is already finished.", folder)
            continue
        groups[learners.kind(trainer)][folder] = trainer
    for group in groups.values():
        own = {folder: runs[folder] for folder in layout.own_share(list(group))}
        first = next(iter(group.values()))
        unfinished = first.state is None or first.update < first.sizes.updates
        if unfinished:
            _train_together(group, runs, hardware, progress)
        for folder, config in own.items():
            case = results.Case(config, config.evaluation({"evaluation_seed": 0}), config.laws[-1])
            results.publish(folder, case, group[folder].trained(), None, {})


def _train_together(
    group: Mapping[Path, Trainer], runs: Mapping[Path, Config], hardware: Hardware, progress: bool
) -> None:
    """Trains, finishes and saves."""
    trainers = list(group.values())
    with contextlib.ExitStack() as stack:
        loggers = {
            folder: stack.enter_context(
                MetricsLogger(
                    each, folder, progress and each is trainers[0], runs[folder].settings.budget
                )
            )
            for folder, each in (group.items() if layout.leads() else [])
        }
        saver = stack.enter_context(Saver(group, loggers))

        def show() -> None:
            for logger in loggers.values():
                logger.show()

        _log.info("Compiling.")
        learners.Learners(trainers, hardware).run(show, saver.save)
        memory.release()
        _log.info("Auditing.")
        for folder, trainer in group.items():
            trainer.finish()
            trial_audit.correct(runs[folder], trainer)
        saver.save()
