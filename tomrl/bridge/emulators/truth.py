"""`truth.csv`: what the robot and its supervisor really did at each of a policy's steps."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tomrl.files import atomic

TRUTH = "truth.csv"


class Truth:
    """Episodes count from 0, and one in which the robot never moved is not counted."""

    def __init__(self, folder: Path, state_names: Sequence[str]) -> None:
        self._path, self._episode = folder / TRUTH, -1
        atomic.refuse_existing([self._path], "choose another --out")
        atomic.make_folder(folder)
        self._names = "episode", "step", *state_names, "observed", "token", "collisions"

    def add(self, step: int, values: Sequence[Any]) -> None:
        self._episode += not step
        row = self._episode, step, *(f"{float(value):.8g}" for value in values)
        with self._path.open("a", newline="") as file:
            header = [] if file.tell() else [self._names]
            csv.writer(file, lineterminator="\n").writerows([*header, row])
