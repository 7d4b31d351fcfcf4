"""A column of times, in seconds: dates in any usual spelling, clock times, or numbers of a unit."""

import contextlib
import datetime
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from tomrl.errors import InputError
from tomrl.files import units
from tomrl.files.headers import column_name
from tomrl.files.numerals import parse_number
from tomrl.files.table import Table

Seconds = NDArray[np.float64]

TIME = (
    *("time", "times", "timestamp", "datetime", "dateandtime", "arrival", "arrivaltime", "t"),
    *("utc", "gpstime", "unixtime", "elapsed", "elapsedtime", "createdat", "when", "ts"),
)
UNITS = (
    "seconds",
    "sec",
    "secs",
    "milliseconds",
    "millis",
    "ms",
    "minutes",
    "min",
    "hours",
    "days",
)
DATE = ("date", "dates", "day")

_DAY = 86_400
_EPOCH = datetime.datetime(1970, 1, 1)
_NO_YEAR = datetime.datetime(4, 1, 1)  # Stands in for what a date leaves out.
_SERIAL_EPOCH = 25_569  # A spreadsheet's number for 1 January 1970.
_SERIAL_DAYS = (32_874, 54_789)  # 1990 to 2049.
_ISO = "write it in ISO 8601, as in 2026-03-31T14:05:00Z"
_HOURS_OR_MINUTES = "that could be hours or minutes; head the column time (hh:mm) or time (mm:ss)"
_STATE_UNIT = "state the unit in the header, as in time (s), time (ms) or time (serial) for dates"
_CLOCK = re.compile(
    r"(?:(\d+) days?,? )?(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?"
    r" ?(?:([ap])\.?m\.?)?(?: ?z| utc)?",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d:])\.?,?(.*)")
_DATE_LIKE = re.compile(
    r"\d+[./_-] ?\d+[./_-] ?\d+|\d{8}[T _-]\d|\d-W\d|[A-Za-z]{3}.*\d|\d.*[A-Za-z]{3}.*\d"
)
_PACKED = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Hours east of UTC. Only differences count, so a name that two regions share does no harm.
_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONES |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_CLOCK_PARTS = {"hour", "minute", "second"}
_PARTS = {"year", "month", *_CLOCK_PARTS}
_ENOUGH = 8  # Different values, before a pattern in their digits is more than chance.
_FARTHEST = 1000  # Steps between rows. From here on, a unit a thousand times finer fits too.
# A date, and then a clock time with other marks than colons, as in a file's name.
_STAMP = re.compile(
    r"^(\d{4})[-._/]?(\d\d)[-._/]?(\d\d)[-T_ ]{1,3}(\d\d?)([-._h])(\d\d)"
    r"(?:(?:\5|m)(\d\d)s?(?:(?:[.,_]|-(?=(?:\d{3})+\b))(\d+))?)?(?!\d)"
)


class Times(NamedTuple):
    seconds: Seconds
    counted: bool  # Whether they count from 0, and are not readings of a calendar or a clock.

    def span(self) -> str:
        length = datetime.timedelta(seconds=round(min(float(np.ptp(self.seconds)), 1e13)))
        return f"spanning {length}".removesuffix(", 0:00:00")


def is_time(cell: str) -> bool:
    dated = any(map(str.isdecimal, cell)) and _DATE_LIKE.search(cell[:80]) and _parse(cell)
    return bool(dated or math.isfinite(parse_number(cell)) or _CLOCK.fullmatch(cell))


def read_times(table: Table, step_seconds: float, episode: NDArray[np.intp]) -> Times:
    """From the columns `time` and `date`, either of which may be missing."""
    own = {column_name(table.headers.get(column, "")) for column in ("time", "date")}
    parts = {column_name(header).removesuffix("s") for header in table.others} & _PARTS
    if ("time" not in table.columns and parts & _CLOCK_PARTS) or (parts and own & {"day", *UNITS}):
        raise InputError(
            f"{table.path}: the time seems to be split over columns such as {min(parts)}; join "
            f"them in one headed time, and {_ISO}"
        )
    if "time" not in table.columns:
        return _column(table, "date", step_seconds, episode)
    cells = table.columns["time"]
    if "date" in table.columns and (_CLOCK.fullmatch(cells[0]) or _are_packed_clocks(cells, 1)):
        days, clock = _column(table, "date", _DAY, episode), _clock(table, "time")
        return Times(days.seconds + clock, False)
    times = _column(table, "time", step_seconds, episode)
    if times.counted and len(set(table.columns.get("date", ()))) > 1:
        dates = _column(table, "date", _DAY, episode).seconds
        if (np.diff(times.seconds[np.lexsort((times.seconds, dates))]) < 0).any():
            raise InputError(f"{table.path}: time starts over with the date; join them and {_ISO}")
    table.leave_out("date")
    return times


def to_steps(seconds: Seconds, step_seconds: float) -> tuple[Seconds, float | None]:
    """Times in steps, and the share of a step at which they fall if they keep to such a clock."""
    ticks = seconds / step_seconds
    phase = np.exp(2j * np.pi * (np.unique(ticks) % 1)).mean()
    return ticks, float(np.angle(phase) / (2 * np.pi)) if abs(phase) > 0.3 else None


def _column(table: Table, column: str, step_seconds: float, episode: NDArray[np.intp]) -> Times:
    cells, stated = table.columns[column], table.unit(column).lower()
    if _CLOCK.fullmatch(cells[0]) or re.fullmatch(r"h+mmss(\.s+)?", stated):
        seconds = _unwrapped(table, column, _clock(table, column), episode)
        if not units.bare(stated) and all(re.fullmatch(r"\d+:\d\d", cell) for cell in cells):
            # In steps of a minute or more, such a clock has no room for minutes and seconds.
            if 60 > step_seconds <= 2 * _spacing(seconds, episode)[0] / 60:
                raise table.error(column, 0, _HOURS_OR_MINUTES)
            table.assumed.add(column)
        return Times(seconds, False)
    if math.isnan(parse_number(cells[0])) and _DATE_LIKE.search(cells[0]):
        return Times(_dates(table, column, cells), False)
    name = column_name(units.bare(table.headers.get(column, "")))
    if not units.bare(stated) and name in (*UNITS, "day"):
        table.units[column] = stated = name
    if re.search("excel|serial|spreadsheet", stated):
        return _serial_days(table, column, table.numbers(column))
    if re.fullmatch(r"(yy|mm|dd){3,4}", stated):
        return Times(_packed_dates(table, column, stated), False)
    spelled = re.search("yy|hh", stated)
    if name != "day" and not spelled and (units.bare(stated) or math.isnan(parse_number(cells[0]))):
        return Times(table.measured(column, "s"), True)
    return _bare_numbers(table, column, step_seconds, episode)


def _bare_numbers(
    table: Table, column: str, step_seconds: float, episode: NDArray[np.intp]
) -> Times:
    """Dates if they are spelled as such. Otherwise their size has to tell."""
    cells, values = table.columns[column], table.numbers(column)
    cells = [re.sub(r"[.,]0+$", "", cell) for cell in cells]
    low, distinct = values.min(), np.unique(values)
    advice = f"{_ISO}, or head the column time (s) if they are seconds"
    if (pattern := _PACKED.get(len(cells[0]))) and (
        packed := _strictly(cells, pattern)
    ) is not None:
        table.readings[column] = f"as dates like {cells[0]}"
        return Times(packed, False)
    if len(distinct) >= _ENOUGH and np.ptp(values) > 100:
        for pattern in ("%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y", "%Y%j"):
            size = len(_EPOCH.strftime(pattern))
            padded = [cell.zfill(size) for cell in cells] if low >= 10 ** (size - 2) else []
            if padded and len(padded[0]) == size and _strictly(padded, pattern) is not None:
                raise table.error(column, 0, f"these look like dates; {advice}")
    if column == "time" and (_are_packed_clocks(cells, _ENOUGH) or _are_hours_and_minutes(cells)):
        raise table.error(column, 0, f"these look like clock times without colons; {advice}")
    times = _by_size(table, column, values, step_seconds, episode)
    if column == "date":
        return times
    gap, span = np.divide(_spacing(times.seconds, episode), step_seconds)
    if gap >= _FARTHEST or (span < 1 and len(distinct) >= _ENOUGH):
        found = f"its rows lie {gap:,.4g} steps of {step_seconds:g} s apart"
        raise table.error(column, 0, f"read {table.readings[column]}, {found}; {_STATE_UNIT}")
    table.assumed.add(column)
    return times


def _by_size(
    table: Table, column: str, values: Seconds, step_seconds: float, episode: NDArray[np.intp]
) -> Times:
    """Seconds, a time since 1970 or a spreadsheet's days, if only one of them suits the step."""
    low, high = values.min(), values.max()
    for name, scale in (("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9)):
        if low >= 3e8 * scale and high <= 4e9 * scale:  # 1979 to 2096.
            table.readings[column] = f"in {name} since 1970"
            return Times(values / scale, False)
    if _SERIAL_DAYS[0] <= low and high <= _SERIAL_DAYS[1]:  # As seconds, 09:08 to 15:13.
        gap, span = np.divide(_spacing(values, episode), step_seconds)
        as_days, as_seconds = gap * _DAY < _FARTHEST, span >= _ENOUGH or gap >= 0.5
        if column == "date" or not as_seconds:
            return _serial_days(table, column, values)
        if as_days:
            raise table.error(column, 0, f"these could be seconds or dates; {_STATE_UNIT}")
    if column == "date" and not table.unit(column):
        raise table.error(column, 0, _ISO)
    table.readings[column] = "in days" if column == "date" else "in s"
    return Times(values * (_DAY if column == "date" else 1), True)


def _spacing(values: Seconds, episode: NDArray[np.intp]) -> tuple[float, float]:
    """The median distance between an episode's different times, and the longest episode's span."""
    order = np.lexsort((values, episode))
    moves = np.diff(values[order]) * (np.diff(episode[order]) == 0)
    if not moves.any():
        return 0.0, 0.0
    return float(np.median(moves[moves > 0])), float(np.bincount(episode[order][1:], moves).max())


def _serial_days(table: Table, column: str, values: Seconds) -> Times:
    table.readings[column] = "as a spreadsheet's dates"
    return Times((values - _SERIAL_EPOCH) * _DAY, False)


def _packed_dates(table: Table, column: str, stated: str) -> Seconds:
    pattern = stated.replace("yyyy", "%Y").replace("yy", "%y").replace("mm", "%m")
    cells = [cell.zfill(len(stated)) for cell in table.columns[column]]
    if (seconds := _strictly(cells, pattern.replace("dd", "%d"))) is None:
        raise InputError(f"{table.path}: not every {column} is a date as {stated}; {_ISO}")
    table.readings[column] = f"as dates in {stated}"
    return seconds


def _strictly(cells: Sequence[str], pattern: str) -> Seconds | None:
    """Dates of this century or the last, if every cell is one."""
    seconds = []
    for cell in cells:
        try:
            date = datetime.datetime.strptime(cell, pattern)
        except (ValueError, re.error):
            return None
        if not 1900 <= date.year < 2100 or date.strftime(pattern) != cell:
            return None
        seconds.append((date - _EPOCH).total_seconds())
    return np.array(seconds)


def _are_packed_clocks(cells: Sequence[str], enough: int) -> bool:
    """Whether they read as HHMMSS, in `enough` ways for that to be no accident."""
    if not all(re.fullmatch(r"([01]?\d|2[0-3])[0-5]\d[0-5]\d(\.\d+)?", cell) for cell in cells):
        return False
    values = np.array(cells, float).astype(int)
    by_second = np.ptp(values) >= 200 and len(set(values % 100)) >= enough
    return bool(
        enough == 1
        or by_second
        or (np.ptp(values) >= 15_000 and len(set(values // 100 % 100)) >= enough)
    )


def _are_hours_and_minutes(cells: Sequence[str]) -> bool:
    """Whether they read as HHMM, in so many ways that seconds hardly would."""
    if not all(re.fullmatch(r"([01]?\d|2[0-3])[0-5]\d", cell) for cell in cells):
        return False
    hours, minutes = ({cell[part] for cell in cells} for part in (slice(-2), slice(-2, None)))
    return len(hours) > 1 and (len(minutes) >= 14 or any(hour[0] == "0" for hour in hours))


def _clock(table: Table, column: str) -> Seconds:
    """Two fields are hours and minutes, unless a fraction or the header says otherwise."""
    cells = [re.sub(r"^(\d\d?)(\d\d)(\d\d)\b", r"\1:\2:\3", cell) for cell in table.columns[column]]
    found = [_CLOCK.fullmatch(cell) for cell in cells]
    rule = "write every time alike, as in 14:05:00"
    table.require(column, np.array(list(map(bool, found))), rule)
    fields = [match.groups() for match in found if match]
    short = re.fullmatch(r"m+:s+.*|min:s.*", table.unit(column).lower()) is not None
    short = short or any(each[3] is None and each[4] for each in fields)
    seconds = []
    for row, (days, first, second, third, fraction, half) in enumerate(fields):
        hours = int(first) % 12 + 12 * (half.lower() == "p") if half else int(first)
        if third is None and not short and hours > 24 and "h" not in table.unit(column).lower():
            raise table.error(column, row, _HOURS_OR_MINUTES)
        whole = 3600 * hours + 60 * int(second) + int(third or 0)
        whole //= 60 if short and third is None else 1
        seconds.append(_DAY * int(days or 0) + whole + parse_number(f"0{fraction or ''}"))
    table.readings[column] = "as minutes:seconds" if short else "as hours:minutes of a clock"
    return np.array(seconds)


def _unwrapped(table: Table, column: str, clock: Seconds, episode: NDArray[np.intp]) -> Seconds:
    """A clock starts over at midnight, which only the order of the rows can tell."""
    if clock.max() > _DAY:
        return clock
    order = np.argsort(episode, kind="stable")
    moves = np.diff(clock[order]) * (np.diff(episode[order]) == 0)
    forwards = (moves + _DAY / 2) % _DAY - _DAY / 2
    way = 1 if np.sign(forwards).sum() >= 0 else -1  # The newest may come first.
    if (back := (way * moves < 0) & (way * moves > -_DAY / 2)).any():
        rule = f"the clock goes back, which could be another day; sort the rows, or {_ISO}"
        raise table.error(column, int(order[back.argmax() + 1]), rule)
    clock[order[1:]] += way * _DAY * np.cumsum(way * moves < 0)
    return clock


def _dates(table: Table, column: str, cells: list[str]) -> Seconds:
    """A date such as 1/2/24 is read in the one order of its fields that suits the whole column."""
    if not (first := _NUMERIC_DATE.fullmatch(cells[0])):
        table.readings[column] = "as dates"
        return _seconds(table, column, cells)
    found = [_NUMERIC_DATE.fullmatch(cell) for cell in cells]
    table.require(column, np.array(list(map(bool, found))), f"it differs from the first; {_ISO}")
    stated = "".join(dict.fromkeys(re.findall("[dmy]", table.unit(column).lower().split(" ")[0])))
    orders = ["dmy", "mdy", *["ymd"] * (len(first[4]) == 2)]
    readings, failures = {}, []
    for order in [stated] if stated in orders else orders:
        try:
            spelled = [_year_first(match, order) for match in found if match]
            readings[order] = _seconds(table, column, spelled)
        except InputError as error:
            failures.append(error)
    if not readings:
        raise failures[0]
    # Taking days for years spreads a log over decades.
    if "ymd" in readings and len(readings) > 1:
        spans = {order: np.ptp(seconds) for order, seconds in readings.items()}
        own, rival = spans.pop("ymd"), min(spans.values())
        kept = ["ymd"] if 5 * own < rival else spans if 5 * rival < own else readings
        readings = {order: readings[order] for order in kept}
    (order, seconds), *rivals = readings.items()
    if any(np.ptp(seconds - other) > 1e-3 for _, other in rivals):
        raise table.error(column, 0, f"day and month cannot be told apart; {_ISO}")
    words = {"d": "day", "m": "month", "y": "year"}
    table.readings[column] = f"as {'/'.join(map(words.__getitem__, order))}"
    return seconds


def _year_first(match: re.Match[str], order: str) -> str:
    field = dict(zip(order, map(int, match.group(1, 3, 4)), strict=True))
    year = field["y"] + (0 if field["y"] > 99 else 2000 if field["y"] < 69 else 1900)
    return f"{year:04}-{field['m']:02}-{field['d']:02}{match[5]}"


def _seconds(table: Table, column: str, cells: list[str]) -> Seconds:
    seconds, zoned = [], None
    for row, cell in enumerate(cells):
        if _NUMERIC_DATE.fullmatch(cell) or (date := _parse(cell)) is None:
            raise table.error(column, row, _ISO)
        zoned = date.tzinfo is not None if zoned is None else zoned
        if zoned != (date.tzinfo is not None):
            raise table.error(column, row, "either every time has a time zone or none has")
        seconds.append(date.timestamp() if zoned else (date - _EPOCH).total_seconds())
    return np.array(seconds)


def _parse(cell: str) -> datetime.datetime | None:
    if stamp := _STAMP.match(cell):  # Its dashes would be taken for a time zone's sign.
        year, month, day, hour, _, minute, second, part = stamp.groups("00")
        cell = f"{year}-{month}-{day} {hour:0>2}:{minute}:{second}.{part}{cell[stamp.end() :]}"
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(cell)
    if len(cell) > 80 or not _DATE_LIKE.search(cell):
        return None
    # dateutil reads UTC+2 as POSIX does, two hours west, and swaps a month above 12 with the day.
    cell = re.sub(r"\s*(UTC|GMT)(?=[+-]\d)| \(.*\)$", "", cell.replace("_", " "), flags=re.I)
    cell = re.sub(r"(?<=\d[ T])(\d\d?)([-.])(\d\d)\2(\d\d)(?!\d)", r"\1:\3:\4", cell)
    numbered = re.match(r"\d{4}[./-] ?(\d+)", cell)
    try:
        date = parser.parse(cell, default=_NO_YEAR, tzinfos=_offset)
        date.utcoffset()
    except (ValueError, ArithmeticError, KeyError):
        return None
    if date.tzinfo and re.fullmatch(r"[^:]*-\d\d", cell):  # Such as 12-07, for 12:07.
        return None
    valid = date.year != _NO_YEAR.year and (not numbered or int(numbered[1]) == date.month)
    return date if valid else None


def _offset(name: str | None, seconds: int | None) -> int | None:
    """Raises for a zone that is not known, which dateutil would pass over."""
    return seconds if seconds is not None or name is None else 3600 * _ZONES[name]
