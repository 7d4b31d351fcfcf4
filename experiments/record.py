"""Each seed's figures in one small CSV file, so that a long table can be added to anywhere."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from experiments.comparing import Results, commit
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.text import read_text, split_lines
from tomrl.supervisor.summary import summarise_seeds


class Record:
    """Without a `path` nothing is kept."""

    def __init__(self, path: Path | None, metrics: Sequence[str]) -> None:
        self._path, self._metrics = path, metrics
        self._header = ["scenario", "row", "seed", "commit", "verdict", *metrics]
        self._lines: dict[tuple[str, str, int], list[Any]] = {}
        if path and path.exists():
            self._read(path)

    def has(self, scenario: str, row: str, seed: int) -> bool:
        return (scenario, row, seed) in self._lines

    def add(self, scenario: str, row: str, figures: Mapping[str, Any]) -> None:
        origin = commit()[:7] if self._path else ""
        numbers = (float(f"{figures[name]:.5g}") for name in self._metrics)
        self._lines[scenario, row, figures["seed"]] = [origin, figures["verdict"], *numbers]
        if self._path:
            lines = ([*key, *self._lines[key]] for key in sorted(self._lines))
            atomic.make_folder(self._path.parent)
            atomic.write_csv(self._path, self._header, lines)

    def results(self, scenario: str, row: str) -> Results:
        """Over every seed that it holds."""
        seeds = [
            {"seed": key[2], "verdict": line[1], **dict(zip(self._metrics, line[2:], strict=True))}
            for key, line in sorted(self._lines.items())
            if key[:2] == (scenario, row)
        ]
        return {"seeds": seeds, "summary": summarise_seeds(seeds)}

    def _read(self, path: Path) -> None:
        lines = [line for line in csv.reader(split_lines(path, read_text(path))) if any(line)]
        if lines[:1] != [self._header]:
            raise InputError(f"{path} is not a record: it must begin with {','.join(self._header)}")
        for line in lines[1:]:
            try:
                scenario, row, seed, origin, verdict, *cells = line
                numbers = [float(cell) for cell, _ in zip(cells, self._metrics, strict=True)]
                self._lines[scenario, row, int(seed)] = [origin, verdict, *numbers]
            except ValueError:
                raise InputError(f"{path} has a damaged row: {','.join(line)[:200]}") from None
