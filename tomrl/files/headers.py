"""Which cell of a header stands for which column, and the unit that it states."""

import collections
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tomrl.files import units

Layout = Mapping[str, Sequence[str]]  # The names that each wanted column may go by.

_WORD = re.compile(r"[A-Z]?[a-z]+\d*|[A-Z]+(?![a-z])\d*|[^\W_]+|°")
_BRACKETED = r"(?<=.)(?!(?<=\S)\[\d+\])[(\[{°].*"  # The index of q[0] is part of its name.
_LONGEST, _NAME_WORDS = 120, 4


class Match(NamedTuple):
    rank: int  # Of the name among the column's.
    place: int
    unit: str


def column_name(cell: str) -> str:
    """A header without case, punctuation or a unit in brackets."""
    return re.sub(rf"{_BRACKETED}|[\W_]", "", cell.lower(), flags=re.DOTALL)


def stated_unit(cell: str) -> str:
    """What a header holds in brackets."""
    found = re.search(_BRACKETED, cell, re.DOTALL)
    return re.sub(r"[()\[\]{}\s]+", " ", found[0]).strip() if found else ""


class Header:
    """A row that may be the header, indexed by the names that its cells go by."""

    def __init__(self, cells: Sequence[str]) -> None:
        self._named: dict[str, list[tuple[int, str]]] = collections.defaultdict(list)
        self._begun: dict[str, list[tuple[int, str, str]]] = collections.defaultdict(list)
        for place, cell in enumerate(cell[:_LONGEST] for cell in cells):
            self._named[whole := column_name(cell)].append((place, stated_unit(cell)))
            for word in itertools.islice(_WORD.finditer(cell), _NAME_WORDS):
                if rest := cell[word.end() :].lstrip(" _/,.:-"):
                    self._begun[column_name(cell[: word.end()])].append((place, whole, rest))

    def matches(self, names: Sequence[str], taken: set[str]) -> list[Match]:
        """The cells that go by one of the `names`, best first. Other columns have those `taken`.

        Failing the name itself, it may have a unit joined on: `speed_kn`, `timeMs` or `x / ft`.
        """
        found = {
            place: Match(rank, place, unit)
            for rank, name in reversed(list(enumerate(names)))
            for place, unit in self._named.get(name, ())
        } or {
            place: Match(rank, place, rest)
            for rank, name in enumerate(names)
            for place, whole, rest in self._begun.get(name, ())
            if whole not in taken and (not units.bare(rest) or units.is_unit(rest))
        }
        return sorted(found.values())
