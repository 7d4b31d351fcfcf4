"""NMEA 0183 framing, as the Surveyor uses it."""

import functools
import math
import re
from collections.abc import Callable, Iterator

from tomrl.errors import require

KNOT = 1852 / 3600  # m/s
_LONGEST = 1024  # Bytes that may wait for the end of their sentence.
_SENTENCE = re.compile(rb"\$([^$*\r\n]*)\*([0-9A-Fa-f]{2})")


@functools.cache
def _checksummer() -> Callable[[str], int]:
    checksummer: Callable[[str], int] = require("pynmea2", "surveyor").NMEASentence.checksum
    return checksummer


def checksum(body: str) -> int:
    return _checksummer()(body)


def sentence(*fields: str) -> bytes:
    body = ",".join(fields)
    return f"${body}*{checksum(body):02X}\r\n".encode()


class Stream:
    """Rejoins sentences that are split across reads, and drops those with a bad checksum."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> Iterator[list[str]]:
        """Each sentence's name and fields, padded with empty ones."""
        data = self._rest + data
        matches = list(_SENTENCE.finditer(data))
        end = matches[-1].end() if matches else 0
        self._rest = data[end:][-_LONGEST:]
        for match in matches:
            body = match[1].decode("latin-1")
            if checksum(body) == int(match[2], 16):
                yield body.split(",") + [""] * 10


def number(field: str) -> float:
    """NaN where the field is empty or is no finite number, so that it never passes for 0."""
    try:
        value = float(field)
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def degrees(field: str, side: str, sides: str) -> float:
    """From dddmm.mm, and one of the two `sides`, of which the first is positive."""
    whole, minutes = divmod(number(field), 100)
    if len(side) != 1 or side not in sides or not minutes < 60:
        return math.nan
    return (whole + minutes / 60) * (1 if side == sides[0] else -1)


def seconds(field: str) -> float | None:
    """Since midnight, from hhmmss.ss."""
    value = number(field)
    if math.isnan(value):
        return None
    return value // 10_000 * 3600 + value // 100 % 100 * 60 + value % 100


def compass(heading: float, declination: float) -> float:
    """Magnetic degrees clockwise from north, from radians anticlockwise from east."""
    return round((90 - math.degrees(heading) - declination) % 360, 2) % 360


def heading(magnetic: float, declination: float) -> float:
    """The inverse of `compass`."""
    return math.radians((90 - magnetic - declination) % 360)
