"""Trains runs in their folders, as many at once as share a program and fit in memory."""

import collections
import contextlib
import logging
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from tomrl.files.text import read_json
from tomrl.monitoring.laws import GapLaw
from tomrl.runs import execution, results
from tomrl.runs.commands import evaluation_of
from tomrl.runs.config import CHECKPOINTS, REPORT, RESULTS, Config, claim
from tomrl.runs.journal import Journal
from tomrl.runs.saving import Saver
from tomrl.settings import Evaluation, Hardware
from tomrl.supervisor.ladder import StateLlr
from tomrl.training import checkpoints, cohort, devices, layout, memory
from tomrl.training.rehearsal import rehearsing
from tomrl.training.trainer import Trainer

_MOST_RUNS = 128  # In a batch. Each holds files open.

_log = logging.getLogger(__name__)


def train(runs: Mapping[Path, Config], hardware: Hardware, progress: bool) -> list[dict[str, Any]]:
    """The results of each run, in order. Finished runs are only read."""
    for config in runs.values():
        memory.check_audit(config.settings, config.definition.horizon)
        memory.check_training(config.settings)
    devices.start_for([config.settings for config in runs.values()], hardware)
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
        trainer = execution.make_trainer(config)
        kinds[cohort.kind(trainer)][folder] = trainer
    for alike in kinds.values():
        first = next(iter(alike.values()))
        size = layout.agreed(min(memory.runs_that_fit(first.settings, first.shapes()), _MOST_RUNS))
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
        if checkpoint and trainer.update < trainer.settings.updates:
            _log.info("Resuming %s at update %s.", folder, f"{trainer.update:,}")
        elif checkpoint and layout.agreed(written):
            _log.info("%s is already finished.", folder)
            continue
        groups[cohort.kind(trainer)][folder] = trainer
    for group in groups.values():
        own = {folder: runs[folder] for folder in layout.own_share(list(group))}
        first = next(iter(group.values()))
        unfinished = first.state is None or first.update < first.settings.updates
        auditors = _train_cohort(group, own, hardware, progress) if unfinished else {}
        for folder, config in own.items():
            fleet, fitted = group[folder].fleet(), auditors.get(folder, ())
            results.publish(folder, config, fleet, *_own_audit(config), None, {}, fitted)


def _train_cohort(
    group: Mapping[Path, Trainer], own: Mapping[Path, Config], hardware: Hardware, progress: bool
) -> dict[Path, list[StateLlr]]:
    """Trains and saves. Returns the auditors of this host's `own` runs, fitted beside the refit."""
    trainers, pool = list(group.values()), ThreadPoolExecutor(1)
    with contextlib.ExitStack() as stack:
        stack.callback(pool.shutdown, cancel_futures=True)
        journals = {
            folder: stack.enter_context(Journal(each, folder, progress and each is trainers[0]))
            for folder, each in (group.items() if layout.leads() else [])
        }
        saver = stack.enter_context(Saver(group, journals))

        def show() -> None:
            for journal in journals.values():
                journal.show()

        _log.info("Compiling.")
        learners = cohort.Cohort(trainers, hardware)
        with rehearsing(trainers[0]):
            learners.run(show, saver.save)
        memory.release()
        _log.info("Auditing.")
        fitting = {
            folder: [
                pool.submit(results.auditor, fleet, index, *_own_audit(config))
                for fleet in [group[folder].fleet()]
                for index in range(config.settings.seeds)
            ]
            for folder, config in own.items()
        }
        for trainer in trainers:
            trainer.refit()
        saver.save()
        return {folder: [each.result() for each in seeds] for folder, seeds in fitting.items()}


def _own_audit(config: Config) -> tuple[Evaluation, GapLaw]:
    return evaluation_of(config, {"evaluation_seed": 0}), config.laws[-1]
