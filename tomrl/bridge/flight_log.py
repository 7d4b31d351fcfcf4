"""`flight.csv`, which grows by a row at each step, and `flight.json`, which sums it up."""

import csv
import statistics
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.files import atomic
from tomrl.files.names import FLIGHT, FLIGHT_ROWS
from tomrl.runtime.stepping import Stepping

FORMAT = 2
_TOTALS = ("steps", "tokens_heard", "steps_not_listening", "collisions", "fence_stops")


class FlightLog:
    """Of one or more episodes. A policy's file that is too old to hold the scores has no return."""

    _arrival: int | None

    def __init__(self, folder: Path, facts: Mapping[str, Any]) -> None:
        self._folder, self._facts = folder, facts
        self._file = (folder / FLIGHT_ROWS).open("x", buffering=1, newline="")
        self._rows, self._scored = (
            csv.writer(self._file, lineterminator="\n"),
            "goal_score" in facts,
        )
        own = "token", "belief", "reached", "listening", "policy", *["reward"] * self._scored
        names = *facts["state_names"], *facts["action_names"]
        self._rows.writerow(["episode", "step", "time", *names, *own])
        self.episodes: list[dict[str, Any]] = []
        self._begin()

    def add(
        self, seconds: float, values: NDArray[Any], token: bool, policy: Stepping, acting: int
    ) -> None:
        """Call it as the command goes out. `values` are the state and the action."""
        step, arrives = len(self._sent), policy.reached and self._arrival is None
        self._sent.append(time.monotonic())
        self._arrival = step if arrives else self._arrival
        figures = (f"{value:.8g}" for value in (*values, token, policy.belief))
        flags = int(policy.reached), int(policy.listening), acting
        reward = [f"{arrives * self._goal_score():.8g}"] if self._scored else []
        self._rows.writerow([len(self.episodes), step, f"{seconds:.3f}", *figures, *flags, *reward])
        self._counts["tokens_heard"] += token
        self._counts["steps_not_listening"] += not policy.listening

    def end(self, about: Mapping[str, Any]) -> None:
        """Ends an episode. Jitter is how far the time between two commands is from its median."""
        periods = np.diff(self._sent) if len(self._sent) > 1 else np.zeros(1)
        jitter = 1000 * np.quantile(np.abs(periods - np.median(periods)), [0.5, 0.99, 1])
        episode = {**about, "steps": len(self._sent), "arrival": self._arrival, **self._counts}
        episode["jitter_ms"] = dict(zip(("median", "p99", "max"), jitter.tolist(), strict=True))
        episode["return"] = None
        if self._scored:
            lost = about["collisions"] * self._facts["collision_score"]
            episode["return"] = self._goal_score() - lost
        self.episodes.append(episode)
        self._begin()

    def write(self, about: Mapping[str, Any]) -> dict[str, Any]:
        """The last episode's entries stand at the top too, but with totals and the mean return."""
        episodes, facts = self.episodes, self._facts
        document = {"format": FORMAT, **episodes[-1], **about}
        document |= {name: sum(each[name] for each in episodes) for name in _TOTALS}
        if self._scored:
            document["return"] = statistics.fmean(each["return"] for each in episodes)
        document |= {name: facts[name] for name in ("state_names", "action_names", "horizon")}
        atomic.write_json(self._folder / FLIGHT, document := document | {"episodes": episodes})
        return document

    def close(self) -> None:
        self._file.close()

    def _begin(self) -> None:
        self._counts = {"tokens_heard": 0, "steps_not_listening": 0}
        self._sent: list[float] = []
        self._arrival = None

    def _goal_score(self) -> float:
        if self._arrival is None:
            return 0.0
        return float(self._facts["goal_score"] * self._facts["discount"] ** self._arrival)


def read_rows(folder: Path, names: Sequence[str]) -> NDArray[np.float32]:
    """Those columns of the rows that are whole so far."""
    rows = csv.DictReader(whole_rows(folder).splitlines())
    values = [[float(row[name]) for name in names] for row in rows]
    return np.array(values, np.float32).reshape(-1, len(names))


def whole_rows(folder: Path) -> str:
    return (folder / FLIGHT_ROWS).read_text().rpartition("\n")[0]
