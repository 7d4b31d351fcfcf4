"""Latitudes and longitudes as people write them: 47.5, 47.5 N or 47°30'00"N."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from tomrl.files import units
from tomrl.files.headers import Layout, column_name
from tomrl.files.numerals import parse_number
from tomrl.files.table import Table

COORDINATES: Layout = {
    "latitude": ("latitude", "lat", "gpslat", "gpslatitude"),
    "longitude": ("longitude", "lon", "long", "lng", "gpslon", "gpslng", "gpslongitude"),
}
_SIDES = {"latitude": "NS", "longitude": "EW"}
_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_SPELLED = re.compile(
    rf"([NSEW]?) ?([+-]?){_PART}(?: ?(?:°|deg|d|:| ) ?(?:{_PART}(?: ?['′’m: ] ?(?:{_PART})?)?)?)?"
    r"[ '′’\"”]*([NSEW]?)"
)


def parse_degrees(cell: str, axis: str) -> float:
    """NaN for anything but a latitude or a longitude, as `axis` says."""
    if math.isfinite(number := parse_number(cell)) or not (found := _SPELLED.fullmatch(cell)):
        return number
    before, sign, *parts, after = found.groups()
    side, (whole, minutes, seconds) = before + after, (parse_number(p or "0") for p in parts)
    if side not in ("", *_SIDES[axis]) or (side and sign) or max(minutes, seconds) >= 60:
        return math.nan
    return (whole + minutes / 60 + seconds / 3600) * (
        -1 if sign == "-" or side in ("S", "W") else 1
    )


def read_degrees(table: Table, axis: str) -> NDArray[np.float64]:
    """The column `axis`. Its header, or a column of N and S beside it, may give the hemisphere."""
    stated = re.sub(r"(?i)^(°|deg(rees)?)? ?(?=[nsew]$|south$|west$)", "", table.unit(axis)).upper()
    sides = {stated[:1]} if stated in (*_SIDES[axis], "SOUTH", "WEST") else set()
    if not sides and units.factor(table.unit(axis), "deg") != 1:
        values = table.measured(axis, "deg")
    else:
        values = np.array([parse_degrees(cell, axis) for cell in table.columns[axis]])
    for header, cells in table.others.items():
        if (
            cells
            and cells <= set(_SIDES[axis])
            and re.search("ns|ew|dir|hem|ref", column_name(header))
        ):
            sides |= cells
    if len(sides) > 1:
        raise table.error(axis, 0, "write the hemisphere as a sign, or in the same cell")
    bound = 90 if axis == "latitude" else 180
    rule = f"that is not a place; it must be WGS 84 degrees within ±{bound}, such as -12.5"
    table.require(axis, np.abs(values) <= bound, rule)
    return -np.abs(values) if sides & {"S", "W"} else values
