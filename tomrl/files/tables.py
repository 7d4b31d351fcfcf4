"""CSV as people save it: any separator, title rows, units, comments and totals."""

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tomrl.errors import InputError
from tomrl.files import headers, units
from tomrl.files.headers import Layout, column_name
from tomrl.files.numerals import parse_number
from tomrl.files.table import LABEL, Table
from tomrl.files.text import read_text, split_lines

Row = tuple[int, list[str]]  # A line number and its cells.

TITLE_ROWS = 50
MAX_COLUMNS = 4096
_SEPARATORS = ",;\t| "
_SAMPLES = 3  # Different cells that are kept of a column that is left out.
_TOTAL = re.compile(
    r"(.* )?((grand |sub-?)?totals?|sum|summary|summe|gesamt|mean|average|avg)"
    r"\W*( \(.*\))?|totals? .*",
    re.IGNORECASE,
)
_STATISTIC = re.compile(r"(min|max)(imum)?|median|count|std|stdev|sd|overall|all", re.IGNORECASE)
_RULE = re.compile(r"[-=+:|_ ]{3,}")


class Wanted(NamedTuple):
    """What a reader looks for. An `optional` column goes by the first of its names found."""

    layouts: Sequence[Layout]
    optional: Layout = {}  # noqa: RUF012
    most_rows: int = 5_000_000
    noun: str = "rows"


class _Header(NamedTuple):
    layout: Layout
    separator: str
    row: Row
    found: dict[str, list[headers.Match]]


def read_table(path: Path, wanted: Wanted, text: str | None = None) -> Table:
    """Reads the columns of the first layout that some row near the top names in full."""
    text = read_text(path) if text is None else text
    if (table := find_table(path, text, wanted)) is None:
        raise no_header(path, text, wanted)
    return table


def no_header(path: Path, text: str, wanted: Wanted) -> InputError:
    """It names what is missing from a row that has most of the columns."""
    partial = [
        (len(missing), header.row[0], ", ".join(missing))
        for header in _headers(path, text, wanted)
        if len(header.found) >= len(missing := [c for c in header.layout if c not in header.found])
        and header.separator != " "
    ]
    if partial:
        _, line, listing = min(partial)
        return InputError(f"{path}, line {line}: the header has no column for {listing}")
    names = " or ".join(",".join(layout) for layout in wanted.layouts)
    first = text[:1000].strip().partition("\n")[0]
    return InputError(f"{path} has no header row naming {names}; it begins {first!r:.80}")


def find_table(path: Path, text: str, wanted: Wanted) -> Table | None:
    """Of the rows that could be the header, the one that names most columns is."""
    candidates = [each for each in _headers(path, text, wanted) if _is_whole(each)]
    if not candidates:
        return None
    alike = [each for each in candidates if each.layout is candidates[0].layout]
    header = max(alike, key=lambda each: (len(each.found), not is_remark(each.row[1][0])))
    line, cells = header.row
    for column, (best, *rest) in header.found.items():
        if rest and (column in header.layout or rest[0].rank == best.rank):
            raise InputError(f"{path}, line {line}: two columns stand for {column}")
    chosen = {column: found[0] for column, found in header.found.items()}
    table = Table(
        path,
        {column: [] for column in chosen},
        [],
        headers={column: cells[match.place] for column, match in chosen.items()},
        units={column: match.unit for column, match in chosen.items()},
    )
    rows = split_rows(path, text, header.separator)
    places = {column: match.place for column, match in chosen.items()}
    for above, title in itertools.takewhile(lambda row: row[0] < line, rows):
        if len(title) == len(cells) > 1 and all(_is_value(title[at]) for at in places.values()):
            raise InputError(
                f"{path}, line {above}: data above the header, which is on line {line}"
            )
        table.no_data["lines above the header"] += 1
    _gather(table, header, places, rows, wanted)
    return table


def split_rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    """The cleaned cells of each row that is not blank."""
    reader = csv.reader(split_lines(path, text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [_clean(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}; is a quote open?") from None


def is_remark(cell: str) -> bool:
    """Whether a row that begins so is a comment. A spreadsheet's error, such as #N/A, is not."""
    error = re.match(r"#([A-Z/0]+[!?]|N/[AV]|###+$)", cell)
    return cell.startswith(("#", "```", "//")) and not error


def is_total(cell: str) -> bool:
    return len(cell) < 60 and _TOTAL.fullmatch(cell) is not None


def too_many(path: Path, wanted: Wanted) -> InputError:
    return InputError(
        f"{path} has more than the limit of {wanted.most_rows:,} {wanted.noun}; split it"
    )


def _headers(path: Path, text: str, wanted: Wanted) -> Iterator[_Header]:
    """Every row near the top, under every separator, with the columns that it names."""
    tops = {
        separator: [
            (row, headers.Header(row[1]))
            for row in itertools.islice(split_rows(path, text, separator), TITLE_ROWS)
            if len(row[1]) <= MAX_COLUMNS and any(map(str.isalpha, "".join(row[1])))
        ]
        for separator in _SEPARATORS
    }
    for layout, separator in itertools.product(wanted.layouts, _SEPARATORS):
        taken = {name for names in layout.values() for name in names}
        columns = dict(layout) | {
            column: [name for name in names if name not in taken]
            for column, names in wanted.optional.items()
            if column not in layout
        }
        taken.update(*columns.values())
        for row, indexed in tops[separator]:
            found = {c: indexed.matches(names, taken) for c, names in columns.items()}
            yield _Header(layout, separator, row, {c: each for c, each in found.items() if each})


def _is_whole(header: _Header) -> bool:
    cells = header.row[1]
    if not header.layout.keys() <= header.found.keys():
        return False
    if header.separator == " ":  # Split at spaces, a title could pass for the header.
        return len([cell for cell in cells if column_name(cell)]) == len(header.found) > 1
    if len(cells) == 1:  # One column needs no separator, so any comma is a decimal one.
        return header.separator == "|" and not re.search(r"[;\t]|,(?![^(\[]*[)\]])", cells[0])
    return True


def _gather(
    table: Table, header: _Header, places: dict[str, int], rows: Iterator[Row], wanted: Wanted
) -> None:
    names, width = header.row[1], len(header.row[1])
    watched = {
        place: table.others.setdefault(name, set())
        for place, name in enumerate(names)
        if column_name(name) and place not in places.values()
    }
    ends_in_notes = width - 1 in watched  # Which may hold the separator.
    for line, cells in _data(table, header, places, rows):
        if len(cells) > width and not (ends_in_notes and _is_words(cells[width - 1])):
            raise InputError(
                f"{table.path}, line {line}: {len(cells)} cells under a header of {width}; "
                "numbers with decimal commas need quotes, or semicolons between them"
            )
        if len(table.lines) == wanted.most_rows:
            raise too_many(table.path, wanted)
        cells += [""] * (width - len(cells))
        table.lines.append(line)
        for column, place in places.items():
            table.columns[column].append(cells[place])
        for place, seen in watched.items():
            if len(seen) < _SAMPLES:
                seen.add(cells[place])
    if not table.lines:
        raise InputError(f"{table.path} has no rows below its header")
    # Under numbered episodes, a last row that a word heads is a total in some other language.
    *labels, last = table.columns.get(LABEL, [""])
    if len(labels) > 1 and last.replace(" ", "").isalpha() and all(map(str.isdecimal, labels)):
        table.lines.pop()
        for cells in table.columns.values():
            cells.pop()
        table.no_data[f"a last row headed {last!r:.30}"] += 1


def _data(
    table: Table, header: _Header, places: dict[str, int], rows: Iterator[Row]
) -> Iterator[Row]:
    """The rows that hold data. The others are counted in the table."""
    values = [place for column, place in places.items() if column != LABEL]
    names, before, previous = [column_name(cell) for cell in header.row[1]], "", header.row[0]
    for (line, cells), (_, following) in itertools.pairwise(itertools.chain(rows, [(0, [""])])):
        if line > previous + 1:
            _refuse_open_quote(table.path, line, cells, header)
        first, previous = next(filter(None, cells)), line
        if first[-1].isdecimal() and first[0] not in "#/" and len(cells) > 1:
            kind = ""  # Nearly every row is such.
        elif [column_name(cell) for cell in cells] == names or _RULE.fullmatch("".join(cells)):
            kind = "repeated headers and rules"
        elif not table.lines and _take_units(table, places, cells):
            continue
        else:
            alone = first not in (before, next(filter(None, following), ""))
            kind = _kind(cells, values, places.get(LABEL), alone, not any(following))
        if kind:
            table.no_data[kind] += 1
        else:
            before = first
            yield line, cells


def _kind(cells: list[str], values: list[int], label: int | None, alone: bool, last: bool) -> str:
    """What a row is if not data. It stands `alone` if no row beside it begins alike."""
    place, first = next((place, cell) for place, cell in enumerate(cells) if cell)
    filled = [cells[at] for at in values if at < len(cells) and any(map(str.isdecimal, cells[at]))]
    whole = place not in values and 2 * len(filled) > len(values)
    if is_remark(first):  # A name such as #2 is told from a comment by the row that it begins.
        return "" if whole and re.match(r"#[^\s#]", first) else "comments"
    if alone and is_total(first) and (place == label or not whole or " " not in first):
        return "rows of totals"
    if alone and _STATISTIC.fullmatch(first) and (place == label or not whole):
        return "rows of totals"
    footer = last and len(cells) == 1 and max(values, default=0) > 0 and _is_words(first)
    return "closing remarks" if footer and " " in first else ""


def _take_units(table: Table, places: dict[str, int], cells: list[str]) -> bool:
    """Whether this row, the first under the header, gives the columns' units."""
    own = {c: cells[at].strip("#()[] ") for c, at in places.items() if at < len(cells)}
    own.pop(LABEL, None)
    if any(re.match(r"[+-]?[.,]?\d(?!$)|[02-9]$", cell) for cell in own.values()):
        return False
    dashes = set(own.values()) == {"-"}  # Which say that there is no unit.
    if not (dashes or any(units.is_unit(cell[:40]) for cell in own.values())):
        return False
    table.units.update({column: cell for column, cell in own.items() if units.bare(cell)})
    return True


def _refuse_open_quote(path: Path, line: int, cells: list[str], header: _Header) -> None:
    """A quote that nobody closed would swallow the rows after it."""
    for cell in cells:
        hidden = cell.split("\n")[1:]
        marks = len(header.row[1]) - 1
        if any(row.count(header.separator) >= marks and re.search(r"\d", row) for row in hidden):
            raise InputError(f"{path}, line {line - len(hidden)}: a quote is opened and not closed")


def _is_value(cell: str) -> bool:
    return re.fullmatch(r"[+-]?[.,]?\d[\d.,:/ TZeE+-]*", cell) is not None


def _is_words(cell: str) -> bool:
    return math.isnan(parse_number(cell)) and any(map(str.isalpha, cell))


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.replace("º", "°"))
        cell = cell.replace("\u2212", "-").replace("\u200b", "")
    return cell.strip().removeprefix("'").removesuffix("'")
