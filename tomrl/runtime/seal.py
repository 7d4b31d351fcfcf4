"""A policy file ends in the SHA-256 of all its other bytes, as one more ONNX metadata entry."""

import hashlib
import re
from pathlib import Path

from tomrl.errors import InputError

FORMAT = 1
MAX_BYTES = 256 * 2**20

# Protobuf for a field 14 of 74 bytes, which holds the key "sha256" and then 64 characters.
_ENTRY = b"\x72\x4a\x0a\x06sha256\x12\x40"
_FORMAT_ENTRY = re.compile(rb"\x0a\x06format\x12[\x01-\x09](\d{1,9})")


def seal(model: bytes) -> bytes:
    return model + _ENTRY + hashlib.sha256(model + _ENTRY).hexdigest().encode()


def read_sealed(path: Path) -> bytes:
    """The file's bytes, if they are as they were written. This detects damage, not forgery."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than a policy may be, {MAX_BYTES >> 20} MB")
    versions = _FORMAT_ENTRY.findall(content)
    if versions and int(versions[-1]) > FORMAT:
        raise InputError(
            f"{path} has format {int(versions[-1])}, newer than this tomrl's {FORMAT}; upgrade it"
        )
    if not versions or seal(content[: -64 - len(_ENTRY)]) != content:
        raise InputError(
            f"{path} is truncated, altered or not from `tomrl export`; export it again"
        )
    return content
