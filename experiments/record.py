"""Each seed's figures in one small CSV file, so that a long table can be added to anywhere."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from experiments.comparing import Results, commit
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.tables import split_rows
from tomrl.files.text import check_format, read_text
from tomrl.supervisor.summary import summarise_seeds

FORMAT = 1  # A file without the column `format` is of this one.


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
            lines = ([*key, *self._lines[key], FORMAT] for key in sorted(self._lines))
            atomic.make_folder(self._path.parent)
            atomic.write_csv(self._path, [*self._header, "format"], lines)

    def results(self, scenario: str, row: str) -> Results:
        """Over every seed that it holds."""
        seeds = self.seeds(scenario, row)
        return {"seeds": seeds, "summary": summarise_seeds(seeds)}

    def seeds(self, scenario: str, row: str) -> list[Results]:
        return [
            {"seed": key[2], "verdict": line[1], **dict(zip(self._metrics, line[2:], strict=True))}
            for key, line in sorted(self._lines.items())
            if key[:2] == (scenario, row)
        ]

    def _read(self, path: Path) -> None:
        """Anything that writing it again would lose is refused."""
        text = read_text(path)
        separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
        lines = [cells for _, cells in split_rows(path, text, separator)]
        if lines and "format" in (names := [name.lower() for name in lines[0]]):
            at = names.index("format")
            for version in {cell for line in lines[1:] for cell in line[at : at + 1]} - {""}:
                check_format({"format": version}, FORMAT, path)
            lines = [line[:at] + line[at + 1 :] for line in lines]
        if not lines or [name.lower() for name in lines[0]] != self._header:
            wanted = ",".join(self._header)
            raise InputError(f"{path} is not a record: its first row must be {wanted},format")
        for line in lines[1:]:
            try:
                scenario, row, seed, origin, verdict, *cells = line
                numbers = [float(cell) for cell, _ in zip(cells, self._metrics, strict=True)]
                key = scenario, row, int(seed)
            except ValueError:
                raise InputError(f"{path} has a damaged row: {','.join(line)[:200]}") from None
            if not (scenario and row):
                raise InputError(f"{path} has a row of no method: {','.join(line)[:200]}")
            if key in self._lines:
                raise InputError(f"{path} has seed {seed} of {row} on {scenario} twice")
            self._lines[key] = [origin, verdict.lower(), *numbers]
