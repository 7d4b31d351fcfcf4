"""A command's hold on the folder that it writes in, from its start to its end."""

import contextlib
import itertools
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from tomrl.errors import InputError
from tomrl.files import atomic

LOCK = ".lock"
MARKER = ".claimed"


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[Path]:
    """Makes `folder`, and refuses every other claim to it until the block ends.

    Folders that were made for the claim and stay empty are removed again.
    """
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    atomic.make_folder(folder)
    try:
        with contextlib.ExitStack() as held:
            with atomic.storing(folder / LOCK):
                if not _lock(folder, held):
                    _mark(folder, held)
            yield folder
    finally:
        _remove_empty(new)


@contextlib.contextmanager
def claim_next(parent: Path) -> Iterator[Path]:
    """Claims the first of `parent/1`, `parent/2`, … that does not exist."""
    new = [path for path in (parent, *parent.parents) if not os.path.lexists(path)]
    for number in itertools.count(1):
        atomic.make_folder(parent)
        with atomic.storing(folder := parent / str(number)), contextlib.suppress(FileExistsError):
            folder.mkdir()  # Of several processes that try one name, only one succeeds.
            break
    try:
        with claim(folder):
            yield folder
    finally:
        _remove_empty([folder, *new])


def _lock(folder: Path, held: contextlib.ExitStack) -> bool:
    """Takes a lock that ends with the process. False means that the file system has no locks."""
    if os.name != "posix":
        return False
    import fcntl

    path = folder / LOCK
    file = held.enter_context(path.open("ab"))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The holder before us may have removed the file between our opening and locking it.
        ours = os.path.samestat(os.fstat(file.fileno()), path.stat())
    except (BlockingIOError, FileNotFoundError):
        ours = False
    except OSError:
        path.unlink(missing_ok=True)
        return False
    if not ours:
        raise InputError(f"another process is writing in {folder}; wait, or choose another --out")
    held.callback(path.unlink, missing_ok=True)
    return True


def _mark(folder: Path, held: contextlib.ExitStack) -> None:
    """A file stands for the lock. A killed process leaves it behind, so the user must remove it."""
    path = folder / MARKER
    try:
        with path.open("x", encoding="utf-8") as file:
            held.callback(path.unlink, missing_ok=True)
            file.write(f"process {os.getpid()} on {socket.gethostname()}")
    except FileExistsError:
        raise InputError(
            f"another process is writing in {folder}, or was killed while it did: "
            f"{path.read_text(encoding='utf-8')}. This file system has no locks that would tell. "
            f"If that process has ended, delete {path} and run the same command again."
        ) from None


def _remove_empty(folders: list[Path]) -> None:
    with contextlib.suppress(OSError):  # The first that holds anything keeps its parents too.
        for folder in filter(Path.exists, folders):
            folder.rmdir()
