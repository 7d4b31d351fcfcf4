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
_COUNTERS = ("", "index", "id", "row", "no", "unnamed0")
_GROUPED = re.compile(r"[+-]?\d{1,3}(([ ']\d{3})+([.,]\d+)?|(,\d{3})+\.\d+)")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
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

    def require(self, column: str, valid: NDArray[np.bool_], rule: str) -> None:
        """Refuses the first row that is not `valid`."""
        if not valid.all():
            raise self.error(column, int(valid.argmin()), rule)

    def require_whole(self, column: str, values: NDArray[np.float64], largest: int) -> None:
        valid = (values == np.round(values)) & (values >= 0) & (values <= largest)
        self.require(column, valid, f"it must be a whole number from 0 to {largest:,}")

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A column of finite numbers. A comma in one is a decimal comma."""
        values = [parse_number(cell) for cell in self.columns[column]]
        for row, value in enumerate(values):
            if not math.isfinite(value):
                raise self.error(column, row, "it must be a plain number, such as -12.5")
        commas = [row for row, cell in enumerate(self.columns[column]) if "," in cell]
        if commas and all(_AMBIGUOUS.fullmatch(self.columns[column][row]) for row in commas):
            rule = "its comma could mark decimals or thousands; write a point, or no separator"
            raise self.error(column, commas[0], rule)
        return np.array(values)


def parse_number(cell: str) -> float:
    """NaN for anything but a plain number."""
    if _GROUPED.fullmatch(cell):
        cell = re.sub("[ ']", "", cell.replace(",", "") if "." in cell else cell)
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan


def is_remark(cell: str) -> bool:
    """Whether a row that begins so is a comment. A spreadsheet's error, such as #N/A, is not."""
    return cell.startswith(("#", "```")) and not re.match(r"#([A-Z/0]+[!?]|N/[AV]|###+$)", cell)


def read_table(path: Path, *layouts: Layout) -> Table:
    """Reads the columns of the first layout that some row near the top names in full."""
    text = read_text(path)
    table = find_table(path, text, layouts)
    if table is None:
        _refuse_partial_header(path, text, layouts)
        wanted = " or ".join(",".join(layout) for layout in layouts)
        first = text.strip().partition("\n")[0]
        raise InputError(f"{path} has no header row naming {wanted}; it begins {first!r:.80}")
    return table


def find_table(path: Path, text: str, layouts: Sequence[Layout]) -> Table | None:
    for layout, separator in itertools.product(layouts, _SEPARATORS):
        rows = split_rows(path, text, separator)
        for line, header in itertools.islice(rows, _TITLE_ROWS):
            names = [column_name(cell) for cell in header]
            places = {c: [i for i, n in enumerate(names) if n in layout[c]] for c in layout}
            # Split at spaces, a title could pass for the header. And beside a lone column, another
            # could change what its rows mean.
            alone = sum(name not in _COUNTERS for name in names) == len(layout)
            if all(places.values()) and (alone or (separator != " " and len(layout) > 1)):
                if len(header) == 1 and separator == ",":
                    continue  # One column needs no separator, so any comma is a decimal one.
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


def _refuse_partial_header(path: Path, text: str, layouts: Sequence[Layout]) -> None:
    """Names what is missing from a row that has most of a layout's columns."""
    candidates = []
    for layout, separator in itertools.product(layouts, _SEPARATORS.strip(" ")):
        for line, header in itertools.islice(split_rows(path, text, separator), _TITLE_ROWS):
            names = set(map(column_name, header))
            missing = [column for column in layout if not names & set(layout[column])]
            if 0 < 2 * len(missing) < len(layout):
                candidates.append((len(missing), line, ", ".join(missing)))
    if candidates:
        _, line, listing = min(candidates)
        raise InputError(f"{path}, line {line}: the header has no column for {listing}")


def _gather(
    path: Path, header: list[str], places: dict[str, int], rows: Iterator[tuple[int, list[str]]]
) -> Table:
    table = Table(path, {column: [] for column in places}, [])
    for line, cells in rows:
        if cells == header or is_remark(cells[0]):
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


def column_name(cell: str) -> str:
    """A header without case, punctuation or a unit in brackets."""
    return re.sub(r"[(\[].*|[^a-z0-9]", "", cell.lower())
