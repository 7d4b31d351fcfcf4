"""Text, JSON, TOML and NumPy archives. Every failure names the file and the cause."""

import codecs
import json
import math
import tomllib
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_ARCHIVE_BYTES = 2**30  # Unpacked.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old Office file",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
}


def read_text(path: Path) -> str:
    """The file's text, with plain newlines.

    Text that is neither marked nor UTF-8 is read as Windows-1252. Numbers and column names are
    ASCII, so a wrong guess at the code page cannot change them.
    """
    data = read_bytes(path)
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path} is {kind}; save it as plain text")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not text, or is cut short; save it as UTF-8") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not text; save it as UTF-8")
    if not text.strip():
        raise InputError(f"{path} is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(key, value) is not value and found[key] != value:
                raise InputError(f"{path}: {key!r} is given twice, with different values")
        return found

    try:
        document = json.loads(read_text(path), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold one JSON object, in braces")
    return document


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def read_npz(path: Path) -> dict[str, NDArray[Any]]:
    """Every array of an archive. Pickled objects are refused."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_ARCHIVE_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of 1 GB")
        with np.load(path, allow_pickle=False) as arrays:
            return {name: np.asarray(arrays[name]) for name in arrays.files}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not an .npz archive of plain arrays: {error}") from None


def fold_keys(document: dict[str, Any], where: str) -> dict[str, Any]:
    """The same entries, under trimmed lower-case keys."""
    folded = {key.strip().lower(): value for key, value in document.items()}
    if len(folded) < len(document):
        raise InputError(f"{where}: two keys differ only in letter case or spaces")
    return folded


def check_format(document: dict[str, Any], newest: int, where: Path | str) -> None:
    """Refuses a file that a later release wrote. A file without a version is of format 1."""
    version = document.get("format", 1)
    if np.ndim(version) or version not in range(1, newest + 1):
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


def read_bytes(path: Path) -> bytes:
    """The whole file, if it is within the limit."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MB")
    return data
