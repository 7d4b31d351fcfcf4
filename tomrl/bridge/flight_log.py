"""`flight.csv`, which grows by a row at each step, and `flight.json`, which sums it up."""

import csv
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.files import atomic
from tomrl.runtime.stepping import Stepping

FORMAT = 2
ROWS, SUMMARY = "flight.csv", "flight.json"


class FlightLog:
    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self._folder, self._file = folder, (folder / ROWS).open("x", buffering=1, newline="")
        self._rows = csv.writer(self._file, lineterminator="\n")
        own = "token", "belief", "reached", "listening"
        self._rows.writerow(["episode", "step", "time", *names, *own])
        self._counts = {"tokens_heard": 0, "steps_not_listening": 0}
        self._sent: list[float] = []
        self._arrival: int | None = None

    def add(self, seconds: float, values: NDArray[Any], token: bool, policy: Stepping) -> None:
        """Call it as the command goes out. `values` are the state and the action."""
        step, figures = (
            len(self._sent),
            (f"{value:.8g}" for value in (*values, token, policy.belief)),
        )
        self._sent.append(time.monotonic())
        flags = int(policy.reached), int(policy.listening)
        self._rows.writerow([0, step, f"{seconds:.3f}", *figures, *flags])
        self._counts["tokens_heard"] += token
        self._counts["steps_not_listening"] += not policy.listening
        if policy.reached and self._arrival is None:
            self._arrival = step

    def close(self, about: Mapping[str, Any]) -> dict[str, Any]:
        """Jitter is how far the time between two commands is from its median."""
        self._file.close()
        periods = np.diff(self._sent) if len(self._sent) > 1 else np.zeros(1)
        jitter = 1000 * np.quantile(np.abs(periods - np.median(periods)), [0.5, 0.99, 1])
        document = {"format": FORMAT, **about, "steps": len(self._sent), "arrival": self._arrival}
        document |= self._counts
        document["jitter_ms"] = dict(zip(("median", "p99", "max"), jitter.tolist(), strict=True))
        atomic.write_json(self._folder / SUMMARY, document)
        return document


def read_rows(folder: Path, names: Sequence[str]) -> NDArray[np.float32]:
    """Those columns of the rows that are whole so far."""
    lines = (folder / ROWS).read_text().split("\n")[:-1]
    rows = [[float(row[name]) for name in names] for row in csv.DictReader(lines)]
    return np.array(rows, np.float32).reshape(-1, len(names))
