"""Files that appear whole or not at all."""

import contextlib
import csv
import errno
import io
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from tomrl.errors import InputError, StorageError

_NO_ROOM = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some of your quota",
    errno.EFBIG: "Raise the limit on a file's size (ulimit -f)",
}


@contextlib.contextmanager
def storing(path: Path) -> Iterator[None]:
    """Turns a failure to write `path` into one message with its folder and the cause."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        advice = _NO_ROOM.get(error.errno or 0, "Mend that")
        raise StorageError(
            f"{path.name} cannot be written in {path.parent}: {error.strerror or error}. {advice}, "
            "and run the same command again."
        ) from None


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be made a folder: {error.strerror}") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"{path} cannot be written to")


def refuse_existing(paths: Iterable[Path], advice: str) -> None:
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists and would be overwritten; {advice}")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` once it is complete."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with storing(path):
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with writing(path) as file:
        file.write(text.encode(errors="replace"))


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    with writing(path) as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """NaN is left blank, and text is kept from reading as a spreadsheet's formula."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:.8g}"
        return value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in [header, *rows])
    write_text(path, text.getvalue())
