"""What a map file holds, in degrees."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files.text import finite_number

MAX_FILE_POINTS = 1_000_000  # Of all the outlines in a file.


class Ring(NamedTuple):
    degrees: NDArray[np.float64]  # Rows of latitude and longitude.
    noun: str  # What the `numbers` count, for messages: "line" or "point".
    numbers: Sequence[int]

    def place(self, row: int) -> str:
        return f"{self.noun} {self.numbers[row]}"


class Shape(NamedTuple):
    rings: list[Ring]  # The outline, then its holes.
    label: str = ""  # Its name and tags.
    area: bool = True  # Or else a line.

    @property
    def name(self) -> str:
        """For messages."""
        latitude, longitude = self.rings[0].degrees[0]
        kind, label = "outline" if self.area else "line", f" {self.label!r:.40}" * bool(self.label)
        return f"the {kind}{label} that begins at {latitude:.5f}, {longitude:.5f}"


class Map(NamedTuple):
    kind: str
    shapes: list[Shape]
    excluded: Sequence[Ring] = ()  # Zones to keep out of, whichever outline they lie in.
    left_out: str = "nothing"
    unlabelled: bool = False  # Whether nothing says which number is the latitude.


def ring_of(path: Path, positions: Any, order: tuple[int, int] = (0, 1)) -> Ring:
    """`order` is where the latitude and the longitude stand in each position."""
    if not (isinstance(positions, list) and positions):
        raise InputError(f"{path}: the coordinates must be a list of rings of positions")
    degrees = []
    for number, position in enumerate(positions, 1):
        if not isinstance(position, list) or len(position) < 2:
            names = "longitude, latitude" if order[0] else "latitude, longitude"
            raise InputError(f"{path}, point {number}: a position is [{names}]")
        degrees.append([finite_number(position[i], f"{path}, point {number}") for i in order])
    return Ring(np.array(degrees), "point", range(1, len(degrees) + 1))
