"""Text, JSON, TOML and NumPy archives. Every failure names the file and the cause."""

import json
import math
import re
import tomllib
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_ARCHIVE_BYTES = 2**30  # Unpacked.
MAX_TOML_BYTES = 2**20
MAX_LINE = 2**20  # Characters, in a table.
MAX_DEPTH = 64
MAX_DIGITS = 400

# Left open, the choice falls on East Asian code pages for a short table with a degree sign in it.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def read_text(path: Path) -> str:
    """The file's text, with plain newlines."""
    return decode(path, read_bytes(path))


def decode(path: Path, data: bytes) -> str:
    """As `read_text`, for what was read from `path` or unpacked from it."""
    from charset_normalizer import from_bytes

    # The library ranks readings by their likeness to prose, which a table lacks. So it is told to
    # discard none, and the reading with the largest share of ASCII is taken.
    readings = from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    text = max(map(str, readings), key=_ascii_share, default="")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not text; save a workbook or an archive as plain UTF-8 text")
    if not text or text.isspace():
        raise InputError(f"{path} is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _ascii_share(text: str) -> float:
    return (len(text.encode("ascii", "ignore")) - text.count("\x00")) / max(len(text), 1)


def split_lines(path: Path, text: str) -> Iterator[str]:
    """Each line with its newline, without a second copy of the text."""
    for number, line in enumerate(re.finditer(r".+\n?|\n", text), 1):
        if line.end() - line.start() > MAX_LINE:
            raise InputError(f"{path}, line {number}: a line has at most {MAX_LINE:,} characters")
        yield line[0]


def read_json(path: Path, most_values: int = 5_000_000, *, own: bool = False) -> dict[str, Any]:
    """A JSON object. One of our `own`, such as a run's configuration, is known to be UTF-8."""
    text = read_bytes(path).decode("utf-8-sig", "replace") if own else read_text(path)
    document = parse_json(path, text, most_values)
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold one JSON object, in braces")
    return document


def parse_json(path: Path, text: str, most_values: int) -> Any:
    """Values are counted first, as each takes many times the memory of its text."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(key, value) is not value and found[key] != value:
                raise InputError(f"{path}: {key!r:.60} is given twice, with different values")
        return found

    def whole(digits: str) -> int:
        if len(digits) > MAX_DIGITS:
            raise _too_long(path, len(digits.lstrip("-")))
        return int(digits)

    if text.count(",") + 2 * text.count("[") + 5 * text.count("{") > most_values:
        raise InputError(f"{path} holds more than the limit of {most_values:,} values")
    long = re.search(rf"(?<!\d)\d{{{MAX_DIGITS + 1}}}", text)  # Checking every number is slow.
    try:
        document = json.loads(text, object_pairs_hook=unique, parse_int=whole if long else None)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise too_deep(path) from None
    return _shallow(path, document)


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(path, read_bytes(path, MAX_TOML_BYTES))
    if digits := re.search(rf"(?<![\w.])\w{{{MAX_DIGITS + 1},}}", text):
        raise _too_long(path, len(digits[0]))
    if re.search(rf"(?m)^(?:[^.\n=#]*\.){{{MAX_DEPTH}}}[^=\n]*(=|\]$)", text):  # A dotted key.
        raise too_deep(path)
    try:
        return dict(_shallow(path, tomllib.loads(text)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise too_deep(path) from None


def too_deep(path: Path) -> InputError:
    return InputError(f"{path} is nested too deeply; the limit is {MAX_DEPTH} levels")


def _too_long(path: Path, digits: int) -> InputError:
    return InputError(f"{path} has a number of {digits:,} digits; the limit is {MAX_DIGITS}")


def _shallow(path: Path, document: Any) -> Any:
    """Refuses nesting that a reader's recursion could not follow."""
    level, nested = [document], {dict, list}
    for _ in range(MAX_DEPTH):
        inner = (node.values() if isinstance(node, dict) else node for node in level if node)
        if type(document) not in nested or not (
            level := [child for each in inner for child in each if type(child) in nested]
        ):
            return document
    raise too_deep(path)


def read_npz(path: Path, most_entries: float = math.inf) -> dict[str, NDArray[Any]]:
    """Every array of an archive. Sizes are checked before any is unpacked; pickles are refused."""
    try:
        with zipfile.ZipFile(path) as archive:
            _check_sizes(path, archive, most_entries)
        with np.load(path, allow_pickle=False) as arrays:
            return {name: np.asarray(arrays[name]) for name in arrays.files}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not an .npz archive of plain arrays: {error}") from None


def _check_sizes(path: Path, archive: zipfile.ZipFile, most_entries: float) -> None:
    """An array's header may claim more than its member holds, and NumPy would allocate that."""
    total, formats = 0, np.lib.format
    for member in archive.infolist():
        size = member.file_size
        with archive.open(member) as file:
            if file.peek(6).startswith(formats.MAGIC_PREFIX):  # type: ignore[attr-defined]
                old = formats.read_magic(file) == (1, 0)
                read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
                shape, _, kind = read(file)
                if (entries := math.prod(shape)) > most_entries:
                    raise InputError(
                        f"{path}: {member.filename.removesuffix('.npy'):.40} has {entries:,} "
                        f"entries; the limit is {most_entries:,}"
                    )
                size = max(size, entries * max(kind.itemsize, 1))
        total += size
    if total > MAX_ARCHIVE_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of 1 GB")


def fold_keys(document: dict[str, Any], where: str) -> dict[str, Any]:
    """The same entries, under trimmed lower-case keys."""
    folded = {key.strip().lower(): value for key, value in document.items()}
    if len(folded) < len(document):
        raise InputError(f"{where}: two keys differ only in letter case or spaces")
    return folded


def check_format(document: dict[str, Any], newest: int, where: Path | str) -> None:
    """Refuses a file that a later release wrote. A file without a version is of format 1."""
    version, known = document.get("format", 1), range(1, newest + 1)
    if np.ndim(version) or version not in (*known, *map(str, known)):
        raise InputError(
            f"{where} has format {version!r} and this release reads up to {newest}; upgrade tomrl"
        )


def finite_number(value: Any, where: str) -> float:
    """A number from a JSON or TOML document, where it may also stand in quotes."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{where} is {value!r:.60}; it must be a finite number")
    return number


def read_bytes(path: Path, limit: int = 0) -> bytes:
    """The whole file, if it is within the `limit`, which is `MAX_BYTES` by default."""
    limit = limit or MAX_BYTES
    try:
        with path.open("rb") as file:
            # Asking for the limit would set that much aside. A pipe tells no size.
            size = path.stat().st_size or limit
            data = file.read(size + 1) if size <= limit else b""
            data += file.read(limit + 1 - len(data)) if len(data) > size else b""
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MB")
    return data
