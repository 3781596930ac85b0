"""Give a finished file its name, without overwriting the output of another input."""

import os
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from calnoise._files import temporary_beside
from calnoise._state import Stamp, fingerprint, stamp
from calnoise.archive import layout
from calnoise.archive.ledger.entries import Entry, Ledger
from calnoise.errors import OutputError
from calnoise.inputs.location import may_exist


class Draft(NamedTuple):
    """A whole output that waits in the run's scratch folder."""

    file: Path
    input_id: str
    plain: Path
    """The name that it gets unless another input has that."""
    occupant: Stamp
    owner: str | None
    """What `owner_of` said of the file under that name, while it had the stamp ``occupant``."""

    @property
    def arrays(self) -> Path:
        """The copy of a product's arrays, which is meant for the cache."""
        return self.file.with_suffix(".npz")


def place(ledger: Ledger, draft: Draft, entry: Entry, clashes: bool) -> tuple[str, Stamp]:
    """Move a draft to its name, and return that and its stamp.

    The stamp is empty if another job replaced the file at once.
    """
    plain, target = draft.plain, hashed(draft.plain, draft.input_id)
    with temporary_beside(plain) as temporary:
        shutil.move(draft.file, temporary)  # The folder may be a link to another disk.
        written = stamp(temporary)
        if target.exists():
            temporary.replace(target)
        elif not clashes and _claim(temporary, plain):
            target = plain
        else:
            target = plain if _may_replace(ledger, draft, entry, clashes) else target
            temporary.replace(target)
    placed, name = stamp(target), target.relative_to(ledger.folder).as_posix()
    if draft.arrays.exists():
        with suppress(OSError):  # The cache may be deleted at any time.
            copy = layout.cached(ledger.folder, "copies", name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            draft.arrays.replace(copy)
    return name, placed if placed[:2] == written[:2] else []


def set_aside(ledger: Ledger, input_id: str, former: Entry, entry: Entry) -> None:
    """Make an input of its own of the data that a URL gave before it gave those of ``entry``."""
    if former.content != entry.content and is_own(ledger.folder / former.output, input_id):
        own_id, path = fingerprint(input_id, former.content), ledger.folder / former.output
        target = hashed(path, own_id)
        try:
            path.replace(target)
        except OSError as error:
            raise OutputError(target, f"cannot be written: {error.strerror}") from None
        kept = Entry(f"{former.path}#{own_id[:12]}", "row_only", "done", former.faults)
        ledger.put(own_id, replace(kept, output=target.relative_to(ledger.folder).as_posix()))
    if back := ledger.get(own_id := fingerprint(input_id, entry.content)):
        remove_own(ledger.folder / back.output, input_id)
        ledger.remove(own_id)


def hashed(plain: Path, input_id: str) -> Path:
    """Return the name that an output has where another input has its plain one."""
    stem, kind, _ = plain.name.rsplit(".", 2)
    return plain.with_name(f"{stem}-{input_id[:8]}.{kind}.nc")


def is_own(path: Path, input_id: str) -> bool:
    """Return whether a file was made from an input. That can be told of a damaged one too."""
    with suppress(OSError):
        return input_id.encode() in path.read_bytes()
    return False


def remove_own(path: Path, input_id: str) -> None:
    """Remove an input's earlier output, unless the name has passed to another input."""
    if is_own(path, input_id):
        with suppress(OSError):
            path.unlink()


def owner_of(path: Path, likely: str) -> str | None:
    """Return the id of the input that a file was made from; None if it is missing or damaged.

    Damage may crash the library, so this is for workers.
    """
    from calnoise.inputs.netcdf import opened

    if is_own(path, likely):
        return likely
    try:
        # From memory, so that a lock held by someone's open session does not look like damage.
        content = path.read_bytes()
    except OSError as error:
        return None if isinstance(error, FileNotFoundError) else ""
    if not content.startswith(b"\x89HDF"):  # Damage, or somebody's file in the classic format.
        return "" if content.startswith(b"CDF") else None
    try:
        with opened(content) as file:
            return str(file.__dict__.get("input_id", ""))
    except (OSError, RuntimeError, ValueError, AttributeError):
        return None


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


def _may_replace(ledger: Ledger, draft: Draft, entry: Entry, clashes: bool) -> bool:
    if is_own(draft.plain, draft.input_id):
        return True
    if not draft.occupant or stamp(draft.plain) != draft.occupant:
        return False
    if draft.owner is None:  # Damaged; an input that still wants it will find that it is gone.
        return draft.plain.is_file()
    other = ledger.get(draft.owner) if draft.owner.isalnum() else None
    if other is None or other.content != entry.content or clashes:
        return False
    moved = other.path == entry.path or not may_exist(other.path)
    return moved and (other.faults == entry.faults or not entry.faults)
