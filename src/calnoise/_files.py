"""Write a file so that readers see all of it or none of it."""

import os
import re
import secrets
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from calnoise.errors import OutputError

_TEMPORARY = re.compile(r"\.calnoise-([0-9a-f]{8})-(\d{1,9})-[0-9a-f]{8}\.tmp")
_ABANDONED_AFTER = 3600  # seconds; a write takes a few at most


def temporary_name() -> str:
    """Return a name that nothing else has, and that tells which process made it."""
    return f".calnoise-{_host()}-{os.getpid()}-{secrets.token_hex(4)}.tmp"


@contextmanager
def temporary_beside(path: Path) -> Iterator[Path]:
    """Yield a free name in the folder of ``path``; whatever is left under it is removed."""
    temporary = path.with_name(temporary_name())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
    except OSError as error:
        raise OutputError(path, f"cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside ``path``, and rename it to ``path`` on success."""
    with temporary_beside(path) as temporary:
        yield temporary
        temporary.replace(path)


def is_temporary(name: str) -> bool:
    """Return whether a file name is one that `temporary_beside` gives."""
    return _TEMPORARY.fullmatch(name) is not None


def is_abandoned(path: Path, seconds: float = _ABANDONED_AFTER) -> bool:
    """Return whether the maker of a temporary name is dead. For another host, only age can tell."""
    if match := _TEMPORARY.fullmatch(path.name):
        if match[1] == _host():
            return not _alive(int(match[2]))
        with suppress(OSError):
            return time.time() - path.stat().st_mtime > seconds
    return False


def remove_if_abandoned(path: Path) -> None:
    """Remove a temporary file if its writer is dead."""
    if is_abandoned(path):
        with suppress(OSError):
            path.unlink()


def _alive(pid: int) -> bool:
    import psutil

    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


@cache
def _host() -> str:
    """Name the place in which process numbers mean the same: containers may share a host name."""
    place = socket.gethostname()
    with suppress(OSError):
        place += str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(os.fsencode(place)):08x}"
