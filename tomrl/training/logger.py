"""A run's progress: what is shown, `metrics.csv` and TensorBoard events."""

import contextlib
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tensorboardX import RecordWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.summary import scalar

from tomrl.files import atomic
from tomrl.files.names import EVENTS, METRICS
from tomrl.training.progress import Progress
from tomrl.training.trainer import Trainer


class MetricsLogger:
    """The files follow the checkpoints, so a resumed run neither repeats nor skips a row."""

    def __init__(self, trainer: Trainer, folder: Path, progress: bool, budget: float) -> None:
        self._trainer, self._folder, self._shows = trainer, folder, progress
        self._budget, self._written = budget, 0
        self._progress: Progress | None = None

    def __enter__(self) -> "MetricsLogger":
        # A `SummaryWriter` writes in a thread, which dies on a full disk, and the run hangs.
        folder = self._folder / EVENTS
        atomic.make_folder(folder)
        with atomic.storing(folder):
            name = f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
            self._events = RecordWriter(str(folder.absolute() / name))
        with contextlib.ExitStack() as stack:
            stack.push(self.__exit__)
            self._add(0, file_version="brain.Event:2")
            # Events after the checkpoint are purged, and those before it are written again.
            self._add(0, session_log=SessionLog(status=SessionLog.START))
            self.write(self._trainer.history)
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # All was flushed, or that has been reported.
            self._events.close()
        if self._progress is not None:
            self._progress.close()

    def show(self) -> None:
        if not self._shows:
            return
        trainer, figures = self._trainer, ""
        # Made late, so that compiling does not count towards the time left.
        self._progress = self._progress or Progress(trainer.update, trainer.sizes.updates)
        latest = {name: rows[-1].mean() for name, rows in trainer.history.items()}
        if np.isfinite(latest["return"]):
            figures = f"return {latest['return']:.1f}"
            if "evidence" in latest:
                figures += f", evidence {latest['evidence']:.3f} of budget {self._budget:g}"
        self._progress.show(trainer.update, figures)

    def write(self, history: Mapping[str, NDArray[Any]]) -> None:
        """`history` is the latest checkpoint's."""
        seeds = self._trainer.sizes.seed_range
        names, updates = (
            sorted(history.keys() - {"update"}),
            history.get("update", np.zeros((0, 1))),
        )
        rows = (
            [int(update[0]), seed, *(float(history[name][row, i]) for name in names)]
            for row, update in enumerate(updates)
            for i, seed in enumerate(seeds)
        )
        atomic.write_csv(self._folder / METRICS, ["update", "seed", *names], rows)
        with atomic.storing(self._folder / EVENTS):
            for row in range(self._written, len(updates)):
                for name in names:
                    for seed, value in zip(seeds, history[name][row], strict=True):
                        if np.isfinite(value):
                            self._add(updates[row][0], summary=scalar(f"{name}/seed_{seed}", value))
            self._events.flush()
        self._written = len(updates)

    def _add(self, update: int, **content: Any) -> None:
        event = Event(wall_time=time.time(), step=int(update), **content)
        self._events.write(event.SerializeToString())
