"""The wanted columns of a file, as text, and the ways to read one as numbers."""

import collections
import dataclasses
import functools
import itertools
import math
import re
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files import numerals, units
from tomrl.files.headers import column_name, stated_unit

LABEL = "episode"  # The one column whose cells are names.
EPISODE = (
    *("episode", "episodes", "episodeid", "episodeno", "episodenumber", "episodeindex", "ep"),
    *("run", "runid", "trial", "rollout", "trajectory", "session", "mission", "flight", "trip"),
    *("robot", "boat", "vehicle", "drone"),
)
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d].*|[°%].*)")
_MISSING = re.compile(r"|(?i:nan|-?inf(inity)?|#?n/a|null)|#[A-Z/0]+[!?]")
_LISTED = 8
_TRUTH = dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai"], 1.0)
_TRUTH |= dict.fromkeys(["false", "f", "no", "n", "falsch", "faux"], 0.0)


def truth(cell: str) -> float:
    """1 for a yes and 0 for a no. Anything else gives its number, or NaN."""
    return _TRUTH.get(cell.lower(), numerals.parse_number(cell))


@dataclasses.dataclass(frozen=True)
class Table:
    """Trimmed cells, the line on which each row stands, and what was made of the file so far."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    headers: dict[str, str] = dataclasses.field(default_factory=dict)  # As the file spells them.
    units: dict[str, str] = dataclasses.field(default_factory=dict)  # Those that it states.
    others: dict[str, set[str]] = dataclasses.field(default_factory=dict)  # A few cells of each.
    # By reason: rows of data that were not used, and lines that hold none, such as comments.
    left_out: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    no_data: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    readings: dict[str, str] = dataclasses.field(default_factory=dict)  # Such as "in knots".
    assumed: set[str] = dataclasses.field(default_factory=set)  # Times that state no unit.

    def only(self, kept: NDArray[np.bool_], others: str = "") -> Self:
        """The rows that are `kept`. The rest count as left out, if `others` describes them."""
        if others:
            self.left_out[others] += int(np.sum(~kept))
            if not kept.any():
                raise InputError(f"{self.path} has only {others}")
        columns = {name: [*itertools.compress(cells, kept)] for name, cells in self.columns.items()}
        return dataclasses.replace(
            self, columns=columns, lines=[*itertools.compress(self.lines, kept)]
        )

    def filled(self, column: str) -> NDArray[np.bool_]:
        """Which cells hold a value, and are not blank or marked as missing."""
        return np.array([not _MISSING.fullmatch(cell) for cell in self.columns[column]], bool)

    def flags(self, column: str) -> NDArray[np.bool_]:
        """A column of yes and no."""
        meanings = {cell: truth(cell) for cell in set(self.columns[column])}
        values = np.array([meanings[cell] for cell in self.columns[column]])
        self.require(column, (values == 0) | (values == 1), "it must be 1 or 0, or true or false")
        return values.astype(bool)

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

    def unit(self, column: str) -> str:
        """What the header, a row of units or a column such as `speed_unit` says of it."""
        own = column_name(self.headers.get(column, column))
        for header, cells in self.others.items():
            if column_name(header) in (f"{own}unit", f"{own}units") and not self.units.get(column):
                if len(cells) > 1:
                    raise InputError(f"{self.path}: {header!r} names several units; use one")
                return next(iter(cells), "")
        return self.units.get(column, "")

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A column of finite numbers, whatever their unit."""
        return self._numbers(column, self.columns[column])

    def counts(self, column: str, largest: int) -> NDArray[np.float64]:
        """A column of whole numbers, such as steps, which have no unit."""
        if units.is_unit(stated := self.unit(column)):
            raise InputError(
                f"{self.path}: {column} is a count, and is stated in {stated!r:.40}; a column of "
                "times is headed time"
            )
        values = self.numbers(column)
        self.require_whole(column, values, largest)
        return values

    def measured(self, column: str, wanted: str) -> NDArray[np.float64]:
        """A column in the unit `wanted`, if that is known, from its header's or each cell's."""
        cells, stated = self.columns[column], self.unit(column)
        if not wanted:
            if stated != stated_unit(column) and units.is_scaled(stated):
                raise InputError(
                    f"{self.path}: {column} is stated in {stated!r:.40}, and the scenario does not "
                    "say which unit it uses. Write the values in the scenario's unit, under the "
                    f"plain header {column}"
                )
            return self.numbers(column)
        if math.isfinite(numerals.parse_number(cells[0])) or not _WITH_UNIT.fullmatch(cells[0]):
            scale = self._factor(column, stated, wanted)
            self.readings[column] = f"in {units.bare(stated) or wanted}" * (wanted != "1")
            return scale * self.numbers(column)
        parts = [_WITH_UNIT.fullmatch(cell) for cell in cells]
        self.require(column, np.array(list(map(bool, parts))), "it needs a unit, as the first has")
        digits, own = zip(*(part.groups() for part in parts if part), strict=True)
        scales = np.array([units.factor(unit, wanted) or math.nan for unit in own])
        self.require(column, np.isfinite(scales), f"it must be a number, in a unit like {wanted}")
        self.units[column] = " and ".join(dict.fromkeys(own))
        self.readings[column] = f"in {self.units[column]:.40}"
        return scales * self._numbers(column, list(digits))

    def episodes(self) -> tuple[list[int] | list[str], NDArray[np.intp]]:
        """The labels in order, and each row's place among them. Without the column there is one.

        Whole numbers stay numbers, unless that would make one label of two, as of 01 and 1.
        """
        if (cells := self.columns.get(LABEL)) is None:
            return [0], np.zeros(len(self.lines), np.intp)
        if blank := set(filter(_MISSING.fullmatch, distinct := set(cells))):
            raise self.error(LABEL, min(map(cells.index, blank)), "it needs a label")
        numbers = {cell: numerals.parse_number(cell) for cell in distinct}
        whole = all(abs(n) < 2**53 and n == round(n) for n in numbers.values())
        whole = whole and len(set(numbers.values())) == len(numbers)
        texts = sorted(distinct, key=numbers.__getitem__) if whole else sorted(distinct)
        places = {text: place for place, text in enumerate(texts)}
        episode = np.array([places[cell] for cell in cells], np.intp)
        return [int(numbers[text]) for text in texts] if whole else texts, episode

    def account(self, *facts: str) -> dict[str, Any]:
        """For a result: how many rows were read and used, and how the file was understood."""
        used, read = [], len(self.lines) + self.left_out.total()
        for column in self.columns:
            header = column_name(self.headers.get(column, column))
            source = "" if header == column_name(column) else f"(from {header:.30})"
            used.append(" ".join(filter(None, [column, source, self.readings.get(column)])))
        head = (
            f"Read {self.path.name}: {read:,} rows of {', '.join(used)}; {len(self.lines):,} used"
        )
        return {
            "rows_read": read,
            "rows_used": len(self.lines),
            "rows_left_out": dict(+self.left_out),
            "reading": f"{'; '.join([head, *facts])}. Left out: {self.omissions()}.",
        }

    def omissions(self) -> str:
        omitted = [f"{what} ({count:,})" for what, count in (self.left_out + self.no_data).items()]
        if names := [repr(header[:30]) for header in self.others]:
            more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
            omitted.append(f"the column{'s' * (len(names) > 1)} {', '.join(names[:_LISTED])}{more}")
        return "; ".join(omitted) or "nothing"

    def leave_out(self, column: str) -> None:
        """For one that was found and is not needed."""
        if self.columns.pop(column, None) is not None:
            self.others[self.headers.get(column, column)] = set()

    def _factor(self, column: str, stated: str, wanted: str) -> float:
        if (scale := units.factor(stated, wanted)) is None:
            rule = "it has no unit" if wanted == "1" else f"write it in {wanted}, or a like unit"
            raise InputError(
                f"{self.path}: {column} is stated in {stated!r:.40}, which is not a known unit "
                f"for it; {rule}"
            )
        return scale

    def _numbers(self, column: str, cells: list[str]) -> NDArray[np.float64]:
        decimal = self._decimal_mark(column, cells)
        try:
            if decimal == "," or not numerals.is_plain(cells):
                raise ValueError
            values = np.array(cells, np.float64)
        except ValueError:
            values = np.array([numerals.parse_number(cell, decimal) for cell in cells])
        self.require(column, np.isfinite(values), "it must be a plain number, such as -12.5")
        return values

    def _decimal_mark(self, column: str, cells: list[str]) -> str:
        """By the column's own cells, or else by the whole file's."""
        row = next((i for i, cell in enumerate(cells) if numerals.could_be_either(cell)), None)
        if row is None:
            return "."
        marks = numerals.decimal_marks(cells) or self._marks
        if len(marks) == 1:
            return next(iter(marks))
        # A point is decimal, unless the column runs 990, 1.000, 1.010.
        counting = any(len(cell) == 3 and cell.isdecimal() and cell > "4" for cell in cells)
        if "." in cells[row] and not (counting and not numerals.decimal_marks(cells)):
            return "."
        mark = "point" if "." in cells[row] else "comma"
        rule = f"its {mark} could mark decimals or thousands; write decimals with a point, and "
        raise self.error(column, row, rule + "thousands without a mark")

    @functools.cached_property
    def _marks(self) -> set[str]:
        columns = (cells for column, cells in self.columns.items() if column != LABEL)
        return set().union(*map(numerals.decimal_marks, columns))
