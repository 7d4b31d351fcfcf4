"""What a GPS receiver writes, as a table: a GPX track, or NMEA sentences."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError, require
from tomrl.files import markup
from tomrl.files.numerals import parse_number
from tomrl.files.table import LABEL, Table
from tomrl.files.tables import Wanted, too_many
from tomrl.files.text import split_lines

Fix = tuple[int, dict[str, str]]  # A line or a point's number, and its cells.

# From any talker but P, which begins a maker's own sentences. A logger may write text round one.
_SENTENCE = r"\$[A-OQ-Z][A-Z0-9]({}),[^$*\n]*(?:\*[0-9A-Fa-f]{{2}})?"
_POSITIONS = ("RMC", "GGA", "GLL")  # The first of these that a log has gives its fixes.
_FIELDS = ("time", "latitude", "longitude", "speed", "heading")
_NOT_MEASURED = ("N", "E", "M")  # The modes of no fix, an estimate, and a place that was typed in.
_NOT_MEASURED_QUALITY = (None, 0, 6, 7)  # The same, in GGA.


def find_track(path: Path, text: str, wanted: Wanted) -> Table | None:
    """None if the `text` is of neither kind. A speed or a heading that a fix lacks is blank."""
    columns: dict[str, list[str]] = {name: [] for name in (LABEL, *_FIELDS)}
    table = Table(path, columns, [], units={"speed": "m/s", "heading": "deg from north"})
    if re.search(r"<gpx\b", text[:2000]):
        return _filled(table, _gpx(table, text), wanted)
    if re.search(_SENTENCE.format("|".join([*_POSITIONS, "VTG", "GSV", "GSA"])), text[:20_000]):
        table.units["speed"] = "knots"
        return _filled(table, _nmea(table, text), wanted)
    return None


def has_fix(table: Table) -> NDArray[np.bool_]:
    """A receiver without a fix writes no place, or 0° north and 0° east."""
    places = zip(table.columns["latitude"], table.columns["longitude"], strict=True)
    zero = np.array([parse_number(north) == parse_number(east) == 0 for north, east in places])
    return np.asarray((table.filled("latitude") | table.filled("longitude")) & ~zero)


def _filled(table: Table, fixes: Iterable[Fix], wanted: Wanted) -> Table:
    for line, cells in fixes:
        if len(table.lines) == wanted.most_rows:
            raise too_many(table.path, wanted)
        table.lines.append(line)
        for name, column in table.columns.items():
            column.append(cells.get(name, ""))
    if not any(table.columns["time"]):
        raise InputError(
            f"{table.path} has no fix with a place and a time. Left out: {table.omissions()}"
        )
    return table


def _gpx(table: Table, text: str) -> Iterator[Fix]:
    """Each track is an episode."""
    root, number = markup.parse(table.path, text), 0
    table.no_data["waypoints and points of routes"] = len([*root.iter("wpt"), *root.iter("rtept")])
    for episode, track in enumerate(root.iter("trk")):
        for point in track.iter("trkpt"):
            cells = {child.tag: (child.text or "").strip() for child in point.iter()}
            cells |= {"latitude": point.get("lat", ""), "longitude": point.get("lon", "")}
            number += 1
            if cells.get("fix") == "none":
                table.left_out["rows without a fix"] += 1
            else:
                yield number, {"heading": cells.get("course", ""), **cells, LABEL: str(episode)}


def _nmea(table: Table, text: str) -> Iterator[Fix]:
    """RMC holds all that a look needs. GGA and GLL take speed and course from a VTG beside them."""
    kind = next((each for each in _POSITIONS if re.search(_SENTENCE.format(each), text)), None)
    if kind is None:
        raise InputError(f"{table.path} has no sentence with a place: RMC, GGA or GLL")
    sentences = _sentences(table, text, "RMC" if kind == "RMC" else f"{kind}|VTG")
    moving = [name == "VTG" for _, name, _ in sentences]
    side = -1 if moving[0] and not moving[-1] else 1  # The receiver writes VTG first, or second.
    before = None
    for place, (line, name, fix) in enumerate(sentences):
        if name == "VTG":
            continue
        paired = 0 <= place + side < len(moving) and moving[place + side]
        try:
            cells = _cells(fix, sentences[place + side][2] if paired else None)
        except (ValueError, TypeError, AttributeError):
            table.left_out["damaged sentences"] += 1
            continue
        if cells is None:
            table.left_out["sentences without a measured fix"] += 1
        elif cells["time"] == before:  # As when two talkers report one fix.
            table.left_out["repeated rows"] += 1
        else:
            before = cells["time"]
            yield line, cells


def _sentences(table: Table, text: str, kinds: str) -> list[tuple[int, str, Any]]:
    """The line and kind of each sentence of these `kinds`, and what it says unless damaged."""
    pynmea2, pattern = require("pynmea2", "surveyor"), re.compile(_SENTENCE.format(kinds))
    found, checked = [], re.search(rf"\$..({kinds}),[^$*\n]*\*", text)
    for number, line in enumerate(split_lines(table.path, text), 1):
        matches = list(pattern.finditer(line))
        if not matches and line.strip():
            table.no_data[f"lines without {kinds.replace('|', ' or ')}"] += 1
        for match in matches:
            try:  # Among sentences with checksums, one without was cut short.
                found.append((number, match[1], pynmea2.parse(match[0], check=bool(checked))))
            except ValueError:
                found.append((number, match[1], None))
    return found


def _cells(fix: Any, motion: Any) -> dict[str, str] | None:
    """None if the receiver did not measure this `fix`. A damaged one raises."""
    if fix.sentence_type == "GGA":
        measured = fix.gps_qual not in _NOT_MEASURED_QUALITY
    else:
        mode = fix.mode_indicator if fix.sentence_type == "RMC" else fix.faa_mode
        measured = fix.status == "A" and mode not in _NOT_MEASURED
    if not measured:
        return None
    if fix.sentence_type == "RMC":
        time, moves = fix.datetime.isoformat(), [fix.spd_over_grnd, fix.true_course]
    else:
        time, moves = fix.timestamp.strftime("%H:%M:%S.%f"), [None, None]
        if motion and motion.faa_mode not in _NOT_MEASURED:
            moves = [motion.spd_over_grnd_kts, motion.true_track]
    values = fix.latitude, fix.longitude, *moves
    cells = [time, *("" if value is None else f"{float(value):.9f}" for value in values)]
    return {LABEL: "0", **dict(zip(_FIELDS, cells, strict=True))}
