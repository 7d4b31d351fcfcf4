"""Writes checkpoints while training goes on."""

import dataclasses
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

from tomrl.files.names import CHECKPOINTS
from tomrl.training.logger import MetricsLogger
from tomrl.training.trainer import Trainer


class Saver:
    """At most one save is under way. If it fails, the next one or the exit raises its error."""

    def __init__(
        self, trainers: Mapping[Path, Trainer], loggers: Mapping[Path, MetricsLogger]
    ) -> None:
        self._trainers, self._journals = trainers, loggers

    def __enter__(self) -> "Saver":
        self._pool = ThreadPoolExecutor(1)
        self._saving = self._pool.submit(lambda: None)
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()
        self._saving.result()

    def wait(self) -> None:
        self._saving.result()

    def save(self) -> None:
        self.wait()
        # Training replaces a trainer's arrays and never changes one, so shallow copies stand still.
        copies = {folder: dataclasses.replace(each) for folder, each in self._trainers.items()}
        self._saving = self._pool.submit(self._write, copies)
        if jax.process_count() > 1:  # Hosts must meet in one order, and both jobs make them meet.
            self._saving.result()

    def _write(self, trainers: Mapping[Path, Trainer]) -> None:
        for folder, trainer in trainers.items():
            # One that waits for the others of its program to catch up has been saved already.
            if not (folder / CHECKPOINTS / str(trainer.update)).exists():
                trainer.save(folder)
        for folder, logger in self._journals.items():
            logger.write(trainers[folder].history)
