"""Give an output its name without overwriting the output of another input."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from calnoise._files import temporary_beside
from calnoise.archive import layout
from calnoise.archive.notes import Notes, checksum
from calnoise.errors import OutputError
from calnoise.inputs.location import may_exist


class Placed(NamedTuple):
    """An output under its final name. The stamp is empty if another job replaced it at once."""

    path: Path
    stamp: layout.Stamp
    checksum: int


def place(
    write: Callable[[Path], None],
    plain: Path,
    input_id: str,
    clashes: bool,
    content: str,
    notes: Notes,
) -> Placed:
    """Write an output as ``plain``, or with a hash in its name if another input has that name."""
    stem = plain.name.removesuffix(notes.suffix)
    hashed = plain.with_name(f"{stem}-{input_id[:8]}{notes.suffix}")
    with temporary_beside(plain) as temporary:
        try:
            write(temporary)
        except OutputError as error:
            raise OutputError(plain, error.reason) from None
        written, value = layout.stamp(temporary), checksum(temporary)
        target = hashed
        if not hashed.exists():
            if not clashes and _claim(temporary, plain):
                target = plain
            elif plain.exists() and _may_replace(plain, input_id, clashes, content, notes):
                target = plain
                temporary.replace(plain)
        if target == hashed:
            temporary.replace(hashed)
    stamp = layout.stamp(target)
    return Placed(target, stamp if stamp[:2] == written[:2] else [], value)


def remove_own(path: Path, input_id: str) -> None:
    """Remove an input's earlier output, unless the name has passed to another input."""
    if _owner(path, input_id) == input_id:
        with suppress(OSError):
            path.unlink()


def _claim(temporary: Path, path: Path) -> bool:
    """Take a name if it is free. Of two jobs that try at once, one succeeds."""
    try:
        os.link(temporary, path)
    except FileExistsError:
        return False
    except OSError:  # The file system has no hard links.
        if path.exists():
            return False
        temporary.replace(path)
    return True


def _may_replace(path: Path, input_id: str, clashes: bool, content: str, notes: Notes) -> bool:
    owner = _owner(path, input_id)
    if owner is None:  # Damaged; an input that still wants it will find that it is gone.
        return path.is_file()
    if owner == input_id:
        return True
    note = notes.get(owner) if owner.isalnum() else None
    moved = note is not None and note.content == content and not may_exist(note.path)
    return moved and not clashes


def _owner(path: Path, likely: str) -> str | None:
    """Return the id of the input that a file was made from; None if it cannot be read."""
    from calnoise.inputs.netcdf import opened

    try:
        # From memory, so that a lock held by someone's open session does not look like damage.
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError:
        return ""
    if likely.encode() in content:  # Holds for a damaged file too, which might crash the library.
        return likely
    if not content.startswith(b"\x89HDF"):  # Damage, or somebody's file in the classic format.
        return "" if content.startswith(b"CDF") else None
    try:
        with opened(content) as file:
            return str(file.__dict__.get("input_id", ""))
    except (OSError, RuntimeError, ValueError, AttributeError):
        return None
