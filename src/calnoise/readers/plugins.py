"""Which readers other packages have installed, and whether what one of them did still holds.

Nothing here imports a plug-in; `calnoise.readers.plugin_files` does.
"""

import os
import sys
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from calnoise.readers.identity import Identity

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP = "calnoise.readers"
_READ_BY = "plug-in "
_DECLINED_BY = "declined by:"


class Plugin(NamedTuple):
    """An entry point of the group ``calnoise.readers``."""

    name: str
    package: str
    version: str
    entry: "EntryPoint"

    def __str__(self) -> str:
        return f"{self.name} ({self.package} {self.version})"

    @property
    def format(self) -> str:
        """The `Identity.format` of its files."""
        return f"{_READ_BY}{self}"


def installed() -> tuple[Plugin, ...]:
    """Return the plug-ins in the order in which they are asked, which is that of their names."""
    # Installing a package changes the time of its folder, also while a notebook is running.
    folders = []
    for folder in sys.path:
        with suppress(OSError):
            folders.append((folder, os.stat(folder).st_mtime_ns))  # noqa: PTH116
    return _installed(tuple(folders))


@lru_cache(maxsize=1)
def _installed(_folders: object) -> tuple[Plugin, ...]:
    from importlib.metadata import entry_points

    found = [
        Plugin(entry.name, entry.dist.name, entry.dist.version, entry)
        for entry in entry_points(group=GROUP)
        if entry.dist
    ]
    return tuple(sorted(found, key=lambda plugin: (plugin.name, str(plugin))))


def names() -> frozenset[str]:
    """Return the name, package and version of each plug-in."""
    return frozenset(map(str, installed()))


def stamp(identity: Identity) -> str:
    """Return what `is_current` must later be asked about a file. Our own formats have none."""
    if identity.kind != "other":
        return identity.format if identity.format.startswith(_READ_BY) else ""
    # One that failed on the file has not declined it, and is named in the reason.
    sound = [plugin for plugin in installed() if plugin.format not in identity.reason]
    return "\n".join([_DECLINED_BY, *map(str, sound)])


def is_current(stamped: str) -> bool:
    """Return whether the plug-ins of today would do with a file what was done with it.

    A skipped file is offered to each new plug-in, and a new version redoes its products. Those of
    a plug-in that has been removed stand, since nothing could make them again.
    """
    if not stamped:
        return True
    if stamped.startswith(_DECLINED_BY):
        return names() <= set(stamped.split("\n"))
    name = stamped.removeprefix(_READ_BY).rpartition(" (")[0]
    successors = [plugin.format for plugin in installed() if plugin.name == name]
    return not successors or stamped in successors
