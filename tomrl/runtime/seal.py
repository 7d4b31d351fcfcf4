"""A policy file ends in the SHA-256 of all its other bytes, as one more ONNX metadata entry."""

import hashlib
import re
from pathlib import Path

from tomrl.errors import InputError
from tomrl.files.text import read_bytes

FORMAT = 2

# Protobuf for a field 14 of 74 bytes, which holds the key "sha256" and then 64 characters.
_ENTRY = b"\x72\x4a\x0a\x06sha256\x12\x40"
_FORMAT_ENTRY = re.compile(rb"\x0a\x06format\x12[\x01-\x09](\d{1,9})")


def seal(model: bytes) -> bytes:
    return model + _ENTRY + hashlib.sha256(model + _ENTRY).hexdigest().encode()


def read_sealed(path: Path) -> bytes:
    """The file's bytes, if they are as they were written. This detects damage, not forgery."""
    content = read_bytes(path)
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
