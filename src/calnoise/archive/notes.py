"""One small note an input, saying what became of it. A second run reads these, not the products.

A file for each input needs no lock, so any number of jobs on any number of hosts can share them.
"""

import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from calnoise.archive import layout


@dataclass(frozen=True)
class Note:
    """What became of an input."""

    path: str
    key: str = ""
    """A hash of the input's size and time, the settings and the product version."""
    outcome: Literal["written", "granule", "container", "no_data", "failed", "unsafe"] = "failed"
    """``unsafe``: the process that read it may not have survived."""
    reason: str = ""
    output: str = ""
    """The file last written for it, relative to the output folder."""
    stamp: layout.Stamp = field(default_factory=list)
    checksum: int = 0
    content: str = ""
    """Tells the same data in another place from other data under the same name."""
    span: list[Any] = field(default_factory=list)
    """A granule's platform and times."""
    joiner: str = ""
    """The module that joins it with other granules."""
    members: list[Any] = field(default_factory=list)
    """What a container holds."""
    source: str = ""
    """A hash of the settings and of the bytes of the member or download that gave ``output``."""
    run: str = ""
    """The run that did the work."""

    def answers(self, key: str) -> bool:
        """Return whether it is about the input as it is now. A failure is always tried again."""
        whole = self.outcome != "granule" or bool(self.joiner)  # Version 1 noted no joiner.
        return self.key == key and whole and self.outcome not in ("failed", "unsafe")


@dataclass(frozen=True)
class Notes:
    """The notes of one output folder, on the files whose names end in ``suffix``."""

    folder: Path
    suffix: str

    def get(self, input_id: str) -> Note | None:
        """Return the note on an input, if there is a whole one."""
        state = layout.load_state(self._path(input_id))
        try:
            return Note(**state)
        except TypeError:
            return None

    def put(self, input_id: str, note: Note) -> Note:
        """Replace the note on an input."""
        layout.save_state(Path(self._path(input_id)), vars(note))
        return note

    def holds(self, input_id: str, note: Note, key: str) -> bool:
        """Return whether nothing is left to do for an input."""
        if not note.answers(key):
            return False
        if note.outcome != "written":
            return True
        stamp = layout.stamp(f"{self.folder}/{note.output}")
        if stamp and stamp == note.stamp:
            return True
        # Copying a folder, or changing its permissions, changes the stamps and harms nothing.
        if stamp and checksum(self.folder / note.output) == note.checksum:
            self.put(input_id, replace(note, stamp=stamp))
            return True
        return False

    def _path(self, input_id: str) -> str:
        kind = self.suffix.split(".")[1]
        return f"{self.folder}/{layout.STATE}/{kind}/{input_id[0]}/{input_id}"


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
