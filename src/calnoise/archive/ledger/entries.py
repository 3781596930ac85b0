"""One small file for each input. That needs no lock, so jobs on many hosts can share a folder."""

import logging
import os
import time
from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from calnoise._state import Stamp, checksum, load_state, save_state, stamp
from calnoise.archive import layout
from calnoise.readers.plugins import is_current

Outcome = Literal[
    "written", "kept", "replaced", "granule", "container", "no_data", "failed", "row_only"
]

_log = logging.getLogger("calnoise")


@dataclass(frozen=True)
class Entry:
    """What became of a file, of a member of a container, or of an orbit of granules."""

    path: str
    outcome: Outcome = "failed"
    """``kept``: a fuller product holds it. ``replaced``: its container has a later copy."""
    status: str = ""
    reason: str = ""
    """With ``status``, its row in ``files.csv``."""
    key: str = ""
    """A hash of the input's size and time, the settings and the product version."""
    reader: str = ""
    """What `readers.plugins` needs to know to say whether it would be read in the same way."""
    named: bool = False
    """Whether it, or its container, was asked for by name."""
    time: int = 0

    output: str = ""
    """Its product, relative to the output folder. This and the next five outlast a failure."""
    stamp: Stamp = field(default_factory=list)
    checksum: int = 0
    version: str = ""
    """A hash of the size and time of the input that gave the product."""
    faults: str = ""
    content: str = ""
    """Tells the same data in another place from other data under the same name."""
    source: str = ""
    """A hash of the settings and of the bytes of a member or a download."""

    span: list[Any] = field(default_factory=list)
    """The platform, start and end of its data; for a granule, its stretches too."""
    joiner: str = ""
    """The module that joins a granule with others."""
    members: list[Any] = field(default_factory=list)
    """What a container holds."""
    granules: list[str] | None = None
    """The paths that take their rows from an orbit."""

    def answers(self, key: str) -> bool:
        """Return whether it is about the input as it is now. A failure is always tried again."""
        return self.key == key and self.outcome != "failed" and is_current(self.reader)

    def is_later_copy_of(self, other: "Entry") -> bool:
        """Return whether it is as sound as an earlier member, and of the same time."""
        if self.outcome != other.outcome or self.outcome not in ("written", "granule"):
            return False
        if not (self.span and other.span) or self.span[0] != other.span[0]:
            return False
        start, end, since, until = map(datetime.fromisoformat, (*self.span[1:3], *other.span[1:3]))
        shared = min(end, until) - max(start, since)
        return 2 * shared >= until - since and self.faults in ("", other.faults)


@dataclass(frozen=True)
class Ledger:
    """The entries of one output folder, for the files whose names end in ``suffix``."""

    folder: Path
    suffix: str

    @property
    def home(self) -> str:
        """The folder that holds the entries."""
        return f"{self.folder}/{layout.LEDGER}/{self.suffix.split('.')[1]}"

    def get(self, input_id: str) -> Entry | None:
        """Return the entry of an input, if there is a whole one."""
        try:
            return Entry(**load_state(self._path(input_id)))
        except TypeError:
            return None

    def put(self, input_id: str, entry: Entry, when: int | None = None) -> Entry:
        """Replace the entry of an input."""
        entry = replace(entry, time=time.time_ns() if when is None else when)
        save_state(Path(self._path(input_id)), vars(entry))
        return entry

    def remove(self, input_id: str) -> None:
        """Remove the entry of an input."""
        with suppress(OSError):
            Path(self._path(input_id)).unlink()

    def entries(self, but: Container[str] = ()) -> Iterator[tuple[str, Entry]]:
        """Yield each input's id with its entry."""
        for _, _, names in os.walk(self.home):
            for name in names:
                if name.isalnum() and name not in but and (entry := self.get(name)):
                    yield name, entry
                elif name.isalnum() and not but and stamp(self._path(name)):
                    _log.warning("warning: %s is damaged: its input has no row", self._path(name))

    def has_product(self, entry: Entry) -> bool:
        """Return whether there is a file where the entry's product was put."""
        return bool(entry.output and stamp(f"{self.folder}/{entry.output}"))

    def verified(self, entry: Entry) -> Entry | None:
        """Return the entry with the stamp that its product has now, unless that was altered."""
        now = stamp(f"{self.folder}/{entry.output}") if entry.output else []
        # Copying a folder, or changing its permissions, changes the stamps and harms nothing.
        if now and (now == entry.stamp or checksum(self.folder / entry.output) == entry.checksum):
            return replace(entry, stamp=now)
        return None

    def _path(self, input_id: str) -> str:
        return f"{self.home}/{input_id[0]}/{input_id}"
