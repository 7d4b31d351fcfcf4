"""Orbax, kept from two things that it cannot bear: an unusual path and a full disk."""

import contextlib
import errno
import logging
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import orbax.checkpoint as ocp
from numpy.typing import NDArray

_ARRAYS = "arrays"
_CAUSES = (
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
    errno.EMFILE,
    errno.EROFS,
    errno.EACCES,
    errno.EIO,
)


def write(folder: Path, arrays: Mapping[str, Any]) -> None:
    """Raises one `OSError` if the system refuses, whichever of Orbax's threads it refused."""
    try:
        with _quiet(), _plain(folder) as plain, ocp.PyTreeCheckpointer() as checkpointer:
            checkpointer.save(plain / _ARRAYS, arrays)
    except ValueError as error:  # TensorStore's, which has the cause only as text.
        for code in _CAUSES:
            if os.strerror(code) in str(error):
                raise OSError(code, os.strerror(code)) from None
        raise


def read(folder: Path) -> dict[str, NDArray[Any]]:
    with _plain(folder) as plain, ocp.PyTreeCheckpointer() as checkpointer:
        names = checkpointer.metadata(plain / _ARRAYS).item_metadata.keys()
        to_host = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in names}
        arrays = checkpointer.restore(plain / _ARRAYS, restore_args=to_host)
    return {name: np.asarray(array) for name, array in arrays.items()}


@contextlib.contextmanager
def _plain(folder: Path) -> Iterator[Path]:
    """The folder under a name that Orbax takes neither for a pattern nor for a URL."""
    folder = folder.resolve()
    if os.name == "nt" or re.fullmatch(r"[\w/.,=+ -]+", str(folder), re.ASCII):
        yield folder
        return
    with tempfile.TemporaryDirectory() as home:
        (link := Path(home, "checkpoint")).symlink_to(folder, target_is_directory=True)
        yield link


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Orbax logs a traceback for each error that it then raises."""

    def has_no_error(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    loggers = [logging.getLogger(name) for name in ("absl", "asyncio")]
    for logger in loggers:
        logger.addFilter(has_no_error)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(has_no_error)
