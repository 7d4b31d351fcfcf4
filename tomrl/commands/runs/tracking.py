"""`--wandb`: copies each run's curves and results to Weights & Biases as they reach its folder.

It only reads those folders, so training is the same with it and without, and outlives its faults.
"""

import contextlib
import csv
import itertools
import logging
import threading
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tomrl.commands.runs.config import Config
from tomrl.commands.runs.folders import is_finished
from tomrl.errors import InputError, require
from tomrl.files import atomic
from tomrl.files.names import METRICS, RESULTS
from tomrl.files.text import read_json

FOLDER, IDENTITY = "wandb", "run-id"
_SECONDS = 10.0  # Between two readings of the folders.

_log = logging.getLogger(__name__)


@contextlib.contextmanager
def following(project: str, runs: Mapping[Path, Config]) -> Iterator[None]:
    """Does nothing without a `project`, which may be written ENTITY/PROJECT."""
    if not project:
        yield
        return
    tracker, stop = _Tracker(project, runs), threading.Event()

    def follow() -> None:
        while not stop.wait(_SECONDS):
            tracker.copy()

    (thread := threading.Thread(target=follow, daemon=True)).start()
    code = 1
    try:
        yield
        code = 0
    finally:
        stop.set()
        thread.join()
        tracker.copy(code)


class _Tracker:
    def __init__(self, project: str, runs: Mapping[Path, Config]) -> None:
        self._wandb, self._left = require("wandb", "wandb"), dict(runs)
        self._open: dict[Path, Any] = {}
        entity, _, name = project.rpartition("/")
        # Nothing is gathered about the machine, the code or the terminal.
        quiet = {"console": "off", "x_disable_meta": True, "x_disable_stats": True}
        quiet |= {"disable_git": True, "x_save_requirements": False, "quiet": True}
        try:
            own = {"project": name, **({"entity": entity} if entity else {})}
            self._settings = self._wandb.Settings(**own, **quiet)
            self._online = self._wandb.setup().settings.mode in ("online", "shared", "run")
            if self._online:
                self._wandb.login()
        except (self._wandb.Error, ValueError) as error:
            raise InputError(
                f"--wandb={project}: {error} To log without an account, set WANDB_MODE=offline."
            ) from None
        self._grouped = len(runs) > 1

    def copy(self, code: int | None = None) -> None:
        """Given the command's exit `code`, it closes every run."""
        for folder, config in list(self._left.items()):
            try:
                finished = is_finished(folder, config)
                if finished or (folder / METRICS).exists():
                    self._copy(folder, finished)
                if folder in self._open and (finished or code is not None):
                    self._open.pop(folder).finish(0 if finished else code)
                    del self._left[folder]
            except Exception as error:  # Its library has no one kind of error.
                _log.warning("%s is no longer logged to Weights & Biases: %s", folder, error)
                del self._left[folder]

    def _copy(self, folder: Path, finished: bool) -> None:
        run = self._open[folder] = self._open.get(folder) or self._start(folder)
        text = (folder / METRICS).read_text("utf-8") if (folder / METRICS).exists() else ""
        for update, rows in itertools.groupby(csv.DictReader(text.splitlines()), _update):
            if update >= run.step:
                run.log(_points(list(rows)), step=update, commit=True)
        if finished:
            results = read_json(folder / RESULTS, own=True)
            means = {name: each["mean"] for name, each in results["summary"].items()}
            audit = means | {"verdict": results["verdict"]}
            run.summary.update({f"audit/{name}": value for name, value in audit.items()})

    def _start(self, folder: Path) -> Any:
        """A run that resumes keeps its identity, and so its curves."""
        if not (path := folder / FOLDER / IDENTITY).exists():
            atomic.make_folder(path.parent)
            atomic.write_text(path, uuid.uuid4().hex)
        return self._wandb.init(
            id=path.read_text().strip(),
            name=folder.resolve().name,
            group=folder.resolve().parent.name if self._grouped else None,
            dir=folder,
            config=vars(self._left[folder].settings),
            allow_val_change=True,
            resume="allow" if self._online else None,
            reinit="create_new",
            settings=self._settings,
        )


def _update(row: Mapping[str, str]) -> int:
    return int(row["update"])


def _points(rows: list[dict[str, str]]) -> dict[str, float]:
    """Each curve's mean over the seeds, and with several seeds each one's own value."""
    points: dict[str, float] = {}
    for name in rows[0].keys() - {"update", "seed"}:
        if each := {f"{name}/seed_{row['seed']}": float(row[name]) for row in rows if row[name]}:
            points |= {name: float(np.mean([*each.values()]))} | (each if rows[1:] else {})
    return points
