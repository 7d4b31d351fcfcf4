"""CSV as people save it: any separator, title rows, blank rows, decimal commas."""

import csv
import dataclasses
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.text import read_text

Layout = Mapping[str, Sequence[str]]  # The names that each wanted column may go by.

_SEPARATORS = ",;\t| "
_TITLE_ROWS = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


@dataclasses.dataclass(frozen=True)
class Table:
    """The wanted columns as trimmed text, with the line on which each row stands."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]

    def error(self, column: str, row: int, rule: str) -> InputError:
        cell = self.columns[column][row]
        return InputError(f"{self.path}, line {self.lines[row]}: {column} is {cell!r:.60}; {rule}")

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A column of finite numbers. A comma in one is a decimal comma."""
        values = [parse_number(cell) for cell in self.columns[column]]
        for row, value in enumerate(values):
            if not math.isfinite(value):
                raise self.error(column, row, "it must be a plain number, such as -12.5")
        return np.array(values)


def parse_number(cell: str) -> float:
    """NaN for anything but a plain number."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan


def read_table(path: Path, *layouts: Layout) -> Table:
    """Reads the columns of the first layout that some row near the top names in full."""
    text = read_text(path)
    table = find_table(path, text, layouts)
    if table is None:
        wanted = " or ".join(",".join(layout) for layout in layouts)
        first = text.strip().partition("\n")[0]
        raise InputError(f"{path} has no header row naming {wanted}; it begins {first!r:.80}")
    return table


def find_table(path: Path, text: str, layouts: Sequence[Layout]) -> Table | None:
    for layout, separator in itertools.product(layouts, _SEPARATORS):
        rows = split_rows(path, text, separator)
        for line, header in itertools.islice(rows, _TITLE_ROWS):
            names = [_name(cell) for cell in header]
            places = {c: [i for i, n in enumerate(names) if n in layout[c]] for c in layout}
            # Split at spaces, a title that mentions the columns would pass for their header.
            if all(places.values()) and (separator != " " or len(header) == len(layout)):
                for column, found in places.items():
                    if len(found) > 1:
                        raise InputError(f"{path}, line {line}: two columns stand for {column}")
                return _gather(path, header, {c: found[0] for c, found in places.items()}, rows)
    return None


def split_rows(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cleaned cells of each row that is not blank."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [_clean(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def _gather(
    path: Path, header: list[str], places: dict[str, int], rows: Iterator[tuple[int, list[str]]]
) -> Table:
    table = Table(path, {column: [] for column in places}, [])
    for line, cells in rows:
        if cells == header or cells[0].startswith("#"):
            continue
        if len(cells) > len(header):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under a header of {len(header)}; "
                "numbers with decimal commas need quotes, or semicolons between them"
            )
        table.lines.append(line)
        for column, place in places.items():
            table.columns[column].append(cells[place] if place < len(cells) else "")
    if not table.lines:
        raise InputError(f"{path} has no rows below its header")
    return table


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u200b", "")
    return cell.strip().removeprefix("'").removesuffix("'")


def _name(cell: str) -> str:
    """A header without case, punctuation or a unit in brackets."""
    return re.sub(r"[(\[].*|[^a-z0-9]", "", cell.lower())
