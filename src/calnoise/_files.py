"""Write a file so that readers see all of it or none of it."""

import os
import re
import secrets
import shutil
import socket
import stat
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from calnoise.errors import OutputError

_TEMPORARY = re.compile(r"\.calnoise-([0-9a-f]{8})-(\d{1,9})-[0-9a-f]{8}\.tmp")
_DESCRIPTORS = re.compile(r"/proc/\d+(/task/\d+)?/fd")
_ABANDONED_AFTER = 3600  # seconds; a write takes a few at most
_LONGEST_RUN = 7 * 86400  # seconds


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
    """Yield a temporary name, and on success give ``path`` what was written under it.

    A file is replaced, and a link keeps leading to it. A pipe or a device is written through.
    """
    try:
        target = _replaceable(path)
        if target:
            with temporary_beside(target) as temporary:
                yield temporary
                temporary.replace(target)
        else:
            with tempfile.TemporaryDirectory() as folder:
                yield (temporary := Path(folder, temporary_name()))
                # To append spares what `>>` has kept in a file behind /dev/stdout.
                with temporary.open("rb") as content, path.open("ab") as stream:
                    shutil.copyfileobj(content, stream)
    except OSError as error:
        raise OutputError(path, f"cannot be written: {error.strerror or error}") from error


def _replaceable(path: Path) -> Path | None:
    """Return the name of the file that a path leads to; None for a stream or an open descriptor."""
    with suppress(FileNotFoundError, NotADirectoryError):
        mode = path.stat().st_mode  # This raises if links lead in a circle.
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            return None
    while path.is_symlink():
        if _DESCRIPTORS.fullmatch(os.path.realpath(path.parent)):
            return None
        path = path.parent / path.readlink()
    return None if path.parent == Path("/dev/fd") else path


def walk_linked(top: Path, but: str = "") -> Iterator[tuple[str, list[str]]]:
    """Yield each folder in and below ``top`` once, with its files, also those behind a link.

    Folders of the name ``but`` are passed over, and so is a link to a folder above ``top``.
    """
    seen = {str(folder) for folder in top.resolve().parents}
    starts = [str(top)]
    for start in starts:  # Links come last, so that a folder is found under its own name.
        for parent, folders, names in os.walk(start):
            if (real := os.path.realpath(parent)) in seen:
                folders.clear()
                continue
            seen.add(real)
            folders[:] = sorted(name for name in folders if name != but)
            starts += filter(os.path.islink, (f"{parent}{os.sep}{name}" for name in folders))
            yield parent, names


def sweep(folder: Path) -> None:
    """Remove the temporary files that killed processes have left in and below a folder."""
    for parent, names in walk_linked(folder):
        for name in filter(_TEMPORARY.fullmatch, names):
            if _is_abandoned(path := Path(parent, name), _ABANDONED_AFTER):
                with suppress(OSError):
                    path.unlink()


@contextmanager
def scratch_folder(folder: Path) -> Iterator[None]:
    """Remove at the end a folder with a `temporary_name`, and first those of killed processes."""
    for other in folder.parent.glob("*.tmp"):
        if _is_abandoned(other, _LONGEST_RUN):
            shutil.rmtree(other, ignore_errors=True)
    try:
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _is_abandoned(path: Path, seconds: float) -> bool:
    """Return whether the maker of a temporary name is dead. For another host, only age can tell."""
    if match := _TEMPORARY.fullmatch(path.name):
        if match[1] == _host():
            return not _alive(int(match[2]))
        with suppress(OSError):
            return time.time() - path.stat().st_mtime > seconds
    return False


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
