"""A copy of bytes that are no local file: a container's member, or a download."""

import io
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any

from isal.isal_zlib import crc32

from calnoise.errors import CalnoiseError

_IN_MEMORY = 1 << 26  # A GAC orbit fits.


class Copy:
    """Bytes in memory or, if they are many, in a temporary file without a name.

    Nothing is left behind, however the process ends.
    """

    def __init__(self) -> None:
        self.size = 0
        self.checksum = 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, piece: bytes) -> None:
        """Add to the end. All is written before any is read."""
        try:
            self._file.write(piece)
        except OSError as error:
            raise CalnoiseError(
                f"no room for a temporary copy ({error.strerror}); set TMPDIR to a larger disk"
            ) from None
        self.size += len(piece)
        self.checksum = crc32(piece, self.checksum)

    def open(self) -> IO[bytes]:
        """Return a reader with a position of its own."""
        return io.BufferedReader(_Reader(self, self._file))


class _Reader(io.RawIOBase):
    def __init__(self, copy: Copy, file: Any) -> None:
        self._copy, self._file, self._position = copy, file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._copy.size)[whence]
        if position < 0:
            raise OSError("a position before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._position)
        count: int = self._file.readinto(buffer)
        self._position += count
        return count


def copy_of(pieces: Iterator[bytes]) -> Copy:
    """Return a copy of the pieces, end to end."""
    copy = Copy()
    for piece in pieces:
        copy.write(piece)
    return copy
