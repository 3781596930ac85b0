"""Read a file's packets a second time without its container.

Granules are opened once to learn their times, and again, often in another process, to join them.
HDF5 costs ten times as much as the bytes, so the first visit notes where the packets lie.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from calnoise.readers.atms.ccsds import Bytes


class Extents(NamedTuple):
    """The offset and size in bytes of each piece of a packet stream, and the stream's CRC-32."""

    pieces: tuple[tuple[int, int], ...]
    checksum: int


def read_extents(files: Mapping[Path, Extents]) -> tuple[Bytes, set[Path]]:
    """Return the streams end to end, and the files they came from.

    A file that fails or gives other bytes than before is passed over, to be read the long way.
    """
    data = np.empty(sum(size for known in files.values() for _, size in known.pieces), np.uint8)
    view, used, done = data.data, 0, set()
    for path, (pieces, checksum) in files.items():
        end = used
        try:
            with path.open("rb", buffering=0) as file:
                for offset, size in pieces:
                    file.seek(offset)
                    end += file.readinto(view[end : end + size])
        except OSError:
            continue
        if crc32(view[used:end]) == checksum:
            used = end
            done.add(path)
    return data[:used], done
