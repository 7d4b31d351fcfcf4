"""What a GPS receiver writes, as a table: a GPX track, or NMEA sentences."""

import collections
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from tomrl.errors import InputError, require
from tomrl.files import markup
from tomrl.files.table import LABEL, Table
from tomrl.files.tables import Wanted, too_many
from tomrl.files.text import split_lines

Fix = tuple[int, dict[str, str]]  # A line or a point's number, and its cells.

_SENTENCE = re.compile(r"\$G[A-Z]RMC,.*")
_FIELDS = ("time", "latitude", "longitude", "speed", "heading")


def find_track(path: Path, text: str, wanted: Wanted) -> Table | None:
    """None if the `text` is of neither kind."""
    left_out: collections.Counter[str] = collections.Counter()
    if re.search(r"<gpx\b", text[:2000]):
        return _table(path, _gpx(path, text), "m/s", left_out, wanted)
    if _SENTENCE.search(text[:20_000]):
        return _table(path, _nmea(path, text, left_out), "knots", left_out, wanted)
    return None


def _table(
    path: Path, fixes: Iterable[Fix], speed: str, left_out: collections.Counter[str], wanted: Wanted
) -> Table:
    stated = {"speed": speed, "heading": "deg from north"}
    table = Table(
        path, {name: [] for name in (LABEL, *_FIELDS)}, [], units=stated, left_out=left_out
    )
    for line, cells in fixes:
        if len(table.lines) == wanted.most_rows:
            raise too_many(path, wanted)
        table.lines.append(line)
        for name, column in table.columns.items():
            column.append(cells.get(name, ""))
    if missing := [name for name in _FIELDS if not any(table.columns[name])]:
        raise InputError(f"{path} has no fix that gives {', '.join(missing)}")
    return table


def _gpx(path: Path, text: str) -> Iterator[Fix]:
    """Each track is an episode."""
    root, number = markup.parse(path, text), 0
    for episode, track in enumerate(root.iter("trk")):
        for point in track.iter("trkpt"):
            cells = {child.tag: (child.text or "").strip() for child in point.iter()}
            cells |= {"latitude": point.get("lat", ""), "longitude": point.get("lon", "")}
            number += 1
            yield number, {"heading": cells.get("course", ""), **cells, LABEL: str(episode)}


def _nmea(path: Path, text: str, left_out: collections.Counter[str]) -> Iterator[Fix]:
    """RMC sentences hold all that a look needs."""
    pynmea2 = require("pynmea2", "surveyor")
    for number, line in enumerate(split_lines(path, text), 1):
        if not (found := _SENTENCE.search(line)):
            left_out["lines that are not RMC sentences"] += bool(line.strip())
            continue
        try:
            fix = pynmea2.parse(found[0])
            values = fix.latitude, fix.longitude, fix.spd_over_grnd, fix.true_course
            cells = [fix.datetime.isoformat(), *(f"{float(value):.9f}" for value in values)]
        except (ValueError, TypeError, AttributeError):
            fix = None
        if fix and fix.status == "A":
            yield number, {LABEL: "0", **dict(zip(_FIELDS, cells, strict=True))}
        else:
            left_out["sentences that are damaged or have no fix"] += 1
