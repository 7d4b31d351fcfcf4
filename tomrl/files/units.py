"""Units as headers spell them. Pint knows their sizes; this knows what a logger means by `ms`."""

import functools
import re
from typing import Any

# Words that say where a quantity is measured from, or how it is written, and not how large it is.
_REMARKS = re.compile(
    r"\b(utc|gmt|local|iso( ?8601)?|unix|epoch|posix|elapsed|since .*|wgs ?-?84|epsg:? ?4326|"
    r"decimal|gps|over ground|sog|cog|true|compass|(anti|counter)?-?clockwise|c?cw|from .*|"
    r"east|north|up|enu|body|world|commanded|measured)\b|^in\b(?= )|(?<=°) ?[tne]$|(?<=deg) ?t$",
    re.IGNORECASE,
)
# Pint evaluates what it is given, so it is given only names with small powers.
_PLAIN = re.compile(r"[^\W\d]{1,24}(\*\*-?\d)?([*/][^\W\d]{1,24}(\*\*-?\d)?){0,2}")
# What a spelling stands for in a column of each unit. It is empty if that is ambiguous.
_SPELLINGS = {
    "s": {"m": "minute", "wk": "week", "wks": "week", "micros": "us", "nanos": "ns", "hs": "hour"},
    "m": {"nm": ""},  # Nautical miles or nanometres.
    "m/s": {"ms": "m/s", "ms**-1": "m/s", "kmh": "km/h", "kmph": "km/h", "cms": "cm/s"}
    | {"nm/h": "knot", "nm/hr": "knot", "nm*h": "knot", "nmph": "knot", "nm*h**-1": "knot"},
    "rad": {"grad": ""},  # Gradians, or German degrees.
    "rad/s": {"dps": "deg/s", "degs": "deg/s", "rads": "rad/s", "radps": "rad/s", "rps": ""},
    "deg": {"dd": "deg", "dege7": "deg / 1e7", "e7": "deg / 1e7"},
    "Nm": {"nm": "N*m", "ncm": "N*cm", "nmm": "N*mm", "ftlb": "ft*lbf", "lbft": "ft*lbf"},
}
_FORCES = {"n": "N", "mn": "mN", "kn": "kN", "g": "gf", "kg": "kgf", "lb": "lbf", "lbs": "lbf"}
_SLOWEST = 1e-3  # m/s. No log has a smaller unit of speed.
KINDS = ("s", "m", "m/s", "rad", "rad/s", "N", "Nm", "deg")


def bare(text: str) -> str:
    """`text` without remarks such as "over ground". It is empty if it held nothing else."""
    return _REMARKS.sub("", text.replace("_", " ").strip()).strip(" ,;:-()[]")


@functools.lru_cache(maxsize=256)
def factor(stated: str, wanted: str) -> float | None:
    """How many of the unit `wanted` make one of the unit `stated`, if they measure one thing."""
    if (text := bare(stated)) in ("", wanted) or (wanted == "1" and text in ("1", "unitless")):
        return 1.0
    if wanted == "1":
        return None
    registry = _registry()
    size, kind = registry.get_root_units("N*m" if wanted == "Nm" else wanted)
    for spelling in _readings(text, wanted):
        try:
            quantity = registry.Quantity(spelling).to_root_units()
        except (
            AttributeError,
            ValueError,
            TypeError,
            ArithmeticError,
        ):  # Pint's derive from these.
            continue
        if quantity.units == kind:  # A radian counts here, so that a percentage is no angle.
            scale = float(quantity.magnitude / size)
            # Pint takes a stray letter for a prefix, and m/h for metres an hour.
            return None if wanted == "m/s" and scale < _SLOWEST else scale
    return None


def is_unit(text: str) -> bool:
    """Whether it names a unit of anything that a log holds."""
    return bool(bare(text)) and any(factor(text, kind) for kind in KINDS)


def is_scaled(text: str) -> bool:
    """Whether it names such a unit, and not the SI one."""
    return is_unit(text) and all(factor(text, kind) != 1 for kind in KINDS if kind != "deg")


def _readings(text: str, wanted: str) -> list[str]:
    """A space may be a product, as in N m, or a quotient, as in speed_km_h."""
    text = re.sub(r"\s*(/|\bper\b)\s*", "/", text.lower().replace("°", "deg").replace("μ", "u"))
    text = re.sub(r"\^?(-?\d)$", r"**\1", text) if not text.endswith("e7") else text
    text = re.sub(r"\s*[ ·⋅*.-]\s*(?=[a-z])", "*", text.removesuffix("."))
    if (known := _SPELLINGS.get(wanted, {}).get(text)) is not None:
        return [known] if known else []
    if wanted in ("N", "Nm"):
        text = re.sub(r"[a-z]+", lambda word: _FORCES.get(word[0], word[0]), text)
    if not _PLAIN.fullmatch(text):
        return []
    return [text, re.sub(r"\*(?=\w+$)", "/", text), text.replace("*", "_")]


@functools.cache
def _registry() -> Any:
    import pint  # It takes most of a second, and most files state no unit.

    return pint.UnitRegistry()
