"""A run's progress: the bar, `metrics.csv` and TensorBoard events."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tensorboardX import SummaryWriter
from tqdm import tqdm

from tomrl.files import atomic
from tomrl.files.names import EVENTS, METRICS
from tomrl.training.trainer import Trainer

_BAR = "{percentage:3.0f}%|{bar}| {n:,}/{total:,} updates, {remaining} left{postfix}"


class MetricsLogger:
    """The files follow the checkpoints, so a resumed run neither repeats nor skips a row."""

    def __init__(self, trainer: Trainer, folder: Path, progress: bool, budget: float) -> None:
        self._trainer, self._folder, self._progress = trainer, folder, progress
        self._budget = budget
        self._bar: tqdm | None = None

    def __enter__(self) -> "MetricsLogger":
        # Events of updates after the checkpoint are purged, and those before it are written again.
        self._events, self._written = SummaryWriter(str(self._folder / EVENTS), purge_step=0), 0
        self.write(self._trainer.history)
        return self

    def __exit__(self, *_: object) -> None:
        self._events.close()
        if self._bar is not None:
            self._bar.close()

    def show(self) -> None:
        trainer, updates = self._trainer, self._trainer.sizes.updates
        if self._bar is None:  # Made late, so that compiling does not count towards the time left.
            self._bar = tqdm(
                total=updates,
                initial=trainer.update,
                bar_format=_BAR,
                mininterval=1,
                disable=not self._progress,
            )
        latest = {name: rows[-1].mean() for name, rows in trainer.history.items()}
        if np.isfinite(latest["return"]):
            figures = f"return {latest['return']:.1f}"
            if "evidence" in latest:
                figures += f", evidence {latest['evidence']:.3f} of budget {self._budget:g}"
            self._bar.set_postfix_str(figures, refresh=False)
        self._bar.update(trainer.update - self._bar.n)
        if trainer.update == updates:  # So that what follows starts on a new line.
            self._bar.close()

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
        for row in range(self._written, len(updates)):
            for name in names:
                for seed, value in zip(seeds, history[name][row], strict=True):
                    if np.isfinite(value):
                        self._events.add_scalar(f"{name}/seed_{seed}", value, updates[row][0])
        self._written = len(updates)
        self._events.flush()
