"""Tell whether a value or a file has changed, and keep small values so that damage shows."""

import hashlib
import json
import os
import zlib
from pathlib import Path
from typing import Any

from calnoise._files import atomic_path

Stamp = list[int]


def fingerprint(*parts: Any) -> str:
    """Return a hash of values that JSON can hold."""
    text = json.dumps(parts, sort_keys=True)
    return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


def stamp(path: str | Path) -> Stamp:
    """Return what changes whenever a file does; empty if there is no such file."""
    try:
        status = os.stat(path)  # noqa: PTH116 (twice as quick, and called for every product)
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def checksum(path: Path) -> int:
    """Return the CRC-32 of a file, or -1 if it cannot be read."""
    value = 0
    try:
        with path.open("rb") as file:
            while piece := file.read(1 << 20):
                value = zlib.crc32(piece, value)
    except OSError:
        return -1
    return value


def load_state(path: str | Path) -> Any:
    """Return what `save_state` wrote, or None if it is missing or damaged."""
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            check, _, text = file.read().partition(b"\n")
    except OSError:
        return None
    return json.loads(text) if check == _check(text) else None


def save_state(path: Path, value: Any) -> None:
    """Write a value as JSON below a line that holds its hash."""
    text = json.dumps(value).encode()
    with atomic_path(path) as temporary:
        temporary.write_bytes(_check(text) + b"\n" + text)


def _check(text: bytes) -> bytes:
    return hashlib.blake2b(text, digest_size=8).hexdigest().encode()
