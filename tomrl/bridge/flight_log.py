"""`flight.csv`, which grows by a row at each step, and `flight.json`, which sums it up."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.files import atomic

FORMAT = 1
ROWS, SUMMARY = "flight.csv", "flight.json"


class FlightLog:
    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self._folder, self._file = folder, (folder / ROWS).open("x", buffering=1, newline="")
        self._rows = csv.writer(self._file, lineterminator="\n")
        self._rows.writerow(["episode", "step", "time", *names, "token", "belief", "reached"])
        self._sent: list[float] = []
        self._arrival: int | None = None

    def add(self, time: float, values: NDArray[Any], reached: bool, sent: float) -> None:
        """`values` are the state, action, token and b̂. `sent` is the host's time of the command."""
        step, figures = len(self._sent), (f"{value:.8g}" for value in values)
        self._rows.writerow([0, step, f"{time:.3f}", *figures, int(reached)])
        self._sent.append(sent)
        if reached and self._arrival is None:
            self._arrival = step

    def close(self, about: Mapping[str, Any]) -> dict[str, Any]:
        """Jitter is how far the time between two commands is from its median."""
        self._file.close()
        periods = np.diff(self._sent) if len(self._sent) > 1 else np.zeros(1)
        jitter = 1000 * np.quantile(np.abs(periods - np.median(periods)), [0.5, 0.99, 1])
        document = {"format": FORMAT, **about, "steps": len(self._sent), "arrival": self._arrival}
        document["jitter_ms"] = dict(zip(("median", "p99", "max"), jitter.tolist(), strict=True))
        atomic.write_json(self._folder / SUMMARY, document)
        return document


def read_rows(folder: Path, names: Sequence[str]) -> NDArray[np.float32]:
    """Those columns of the rows that are whole so far."""
    lines = (folder / ROWS).read_text().split("\n")[:-1]
    rows = [[float(row[name]) for name in names] for row in csv.DictReader(lines)]
    return np.array(rows, np.float32).reshape(-1, len(names))
