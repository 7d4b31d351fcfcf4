"""Orbax checkpoints of named arrays, each in a folder named for its update count.

Arrays are stored whole and read to the host, so a checkpoint opens on any number of devices. With
several hosts all must call `save` and `load` together, and each writes a part of every array.
"""

import hashlib
import logging
import shutil
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.errors import InputError, StorageError
from tomrl.files.atomic import storing, write_json
from tomrl.files.text import check_format, read_json
from tomrl.training import layout, orbax_files

FORMAT = 3
_KEPT = 2
_MANIFEST = "manifest.json"

_log = logging.getLogger(__name__)


class Checkpoint(NamedTuple):
    update: int
    arrays: dict[str, NDArray[Any]]
    version: int = FORMAT


def save(folder: Path, checkpoint: Checkpoint) -> None:
    """Adds `checkpoint`, and then removes all but the last two."""
    draft = folder.absolute() / ".draft"
    try:
        with storing(folder):
            _save(draft, folder, checkpoint)
    except StorageError:
        shutil.rmtree(draft, ignore_errors=True)
        raise


def _save(draft: Path, folder: Path, checkpoint: Checkpoint) -> None:
    if layout.leads():
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
    layout.meet("draft")
    # Orbax refuses empty arrays; `trees.unflatten` restores them.
    arrays = {name: np.asarray(array) for name, array in checkpoint.arrays.items() if array.size}
    orbax_files.write(draft, layout.on_every_host(arrays))
    if not layout.leads():
        return
    for marker in draft.glob("arrays/commit_success.txt"):
        marker.write_text("committed\n")  # Orbax writes the absolute path, and runs get shared.
    manifest = {"format": FORMAT, "update": checkpoint.update, "files": _digests(draft)}
    write_json(draft / _MANIFEST, manifest)
    draft.rename(folder / str(checkpoint.update))
    for old in _listed(folder)[_KEPT:]:
        old.rename(draft)  # A kill part-way through a removal must not leave half a checkpoint.
        shutil.rmtree(draft)


def load(folder: Path, set_aside: bool = False) -> Checkpoint | None:
    """The latest sound checkpoint, if there are any. Damaged later ones can be `set_aside`."""
    damaged: list[Path] = []
    for path in _listed(folder):
        if (damage := _damage(path)) is None:
            layout.meet("checked")
            for other in damaged if set_aside and layout.leads() else []:
                other.rename(other.with_name(f"{other.name}.damaged-{uuid.uuid4().hex[:6]}"))
            if damaged:
                _log.warning("Falling back to the checkpoint at update %s.", path.name)
            version = int(read_json(path / _MANIFEST).get("format", 1))
            return Checkpoint(int(path.name), orbax_files.read(path), version)
        _log.warning("The checkpoint %s is damaged: %s.", path, damage)
        damaged.append(path)
    if damaged:
        raise InputError(f"every checkpoint in {folder} is damaged; move it away to train afresh")
    return None


def _listed(folder: Path) -> list[Path]:
    """Checkpoints, latest first."""
    paths = [path for path in folder.glob("[0-9]*") if path.name.isdecimal()]
    return sorted(paths, key=lambda path: -int(path.name))


def _damage(path: Path) -> str | None:
    try:
        manifest = read_json(path / _MANIFEST)
        found = _digests(path)
    except (InputError, OSError) as error:
        return str(error)
    check_format(manifest, FORMAT, path)
    files = manifest.get("files")
    if not isinstance(files, dict) or not files or manifest.get("update") != int(path.name):
        return f"its {_MANIFEST} was changed"
    if "arrays/manifest.ocdbt" not in files:
        return "its arrays were never indexed"
    changed = [name for name, digest in files.items() if found.get(name) != digest]
    return f"{changed[0]} is missing or changed" if changed else None


def _digests(folder: Path) -> dict[str, str]:
    digests = {}
    for path in sorted((folder / "arrays").rglob("*")):
        if path.is_file():
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
            digests[path.relative_to(folder).as_posix()] = digest.hexdigest()
    return digests
