"""Numbers as a spreadsheet writes them, with either mark for decimals or for thousands."""

import math
import re
from collections.abc import Iterable, Sequence

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’,.])\d{3}(\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_OTHER = {".": ",", ",": "."}


def parse_number(cell: str, decimal: str = "") -> float:
    """NaN for anything but a plain number. The `decimal` mark settles 1,200 and 1.200."""
    if _EITHER.fullmatch(cell):
        cell = cell.replace(_OTHER[decimal], "") if decimal else cell
    elif grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) else math.nan


def could_be_either(cell: str) -> bool:
    """Whether its one mark could stand for decimals or for thousands."""
    return _EITHER.fullmatch(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell shows to be decimal, as 0,605 and 1,200,000 do."""
    marks = set()
    for cell in cells:
        if ("," in cell or "." in cell) and not could_be_either(cell):
            if grouped := _GROUPED.fullmatch(cell):
                last = cell[max(cell.rfind(","), cell.rfind("."))]
                marks.add(_OTHER[last] if last == grouped[1] else last)
            elif _NUMBER.fullmatch(cell.replace(",", ".")):
                marks.add("," if "," in cell else ".")
    return marks


def is_plain(cells: Sequence[str]) -> bool:
    """Whether they hold only the characters of numbers that Python reads as they are."""
    return re.search(r"[^0-9.eE+\n-]", "\n".join(cells)) is None
