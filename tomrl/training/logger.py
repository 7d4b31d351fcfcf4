"""A run's progress: what is shown, `metrics.csv` and TensorBoard events."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
        self._events = None
        with contextlib.suppress(ImportError):  # A bare image has none, and the CSV holds the same.
            from tomrl.training.events import Events

            self._events = Events(self._folder / EVENTS)
        with contextlib.ExitStack() as stack:
            stack.push(self.__exit__)
            self.write(self._trainer.history)
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        if self._events is not None:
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
        if self._events is not None:
            self._events.write(
                (int(updates[row][0]), f"{name}/seed_{seed}", value)
                for row in range(self._written, len(updates))
                for name in names
                for seed, value in zip(seeds, history[name][row], strict=True)
                if np.isfinite(value)
            )
        self._written = len(updates)
