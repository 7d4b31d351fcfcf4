"""From what a user typed to a path on this machine."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from tomrl.errors import InputError

PathLike = str | os.PathLike[str]

# `Path` makes one slash of two, so the usual schemes are known with one as well.
_URL = re.compile(r"[a-z][a-z0-9+.-]+://|(gs|s3|az|hdfs|https?|s?ftp|file):/", re.IGNORECASE)


def is_url(text: str) -> bool:
    return _URL.match(text.strip()) is not None


def local_path(given: PathLike, flag: str) -> Path:
    """Refuses a URL, which would otherwise become a folder called `gs:`."""
    text = os.fspath(given)
    if is_url(text):
        raise InputError(
            f"--{flag}={text} is a URL, and only local paths are read or written. Use a local or "
            "mounted folder, and copy to or from it."
        )
    if "\0" in text:
        raise InputError(f"--{flag}={text!r}: a path cannot hold a null character")
    return Path(os.path.expanduser(text))


def local_paths(given: PathLike | Sequence[PathLike], flag: str) -> list[Path]:
    """A list, or names with commas between. A name that has a comma of its own stands alone."""
    if isinstance(given, str | os.PathLike):
        whole = local_path(given, flag)
        given = [whole] if os.path.lexists(whole) else [*map(str.strip, str(given).split(","))]
    if not (paths := [local_path(each, flag) for each in given if each]):
        raise InputError(f"--{flag} names no file")
    return paths
