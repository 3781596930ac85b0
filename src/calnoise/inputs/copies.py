"""A copy of bytes that are no local file: a container's member, or a download."""

import io
import secrets
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from isal.isal_zlib import crc32

from calnoise.errors import CalnoiseError

_IN_MEMORY = 1 << 26  # A GAC orbit fits.


class Copy:
    """Bytes in memory or, if they are many, in a temporary file without a name.

    Nothing is then left behind, however the process ends. With ``scratch``, they go straight to a
    file in that folder, so that they can be kept for other processes.
    """

    def __init__(self, scratch: Path | None = None) -> None:
        self.size = 0
        self.checksum = 0
        self._path = scratch / secrets.token_hex(8) if scratch else None
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        if self._path:
            with self._writing():
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._file = self._path.open("w+b")
        weakref.finalize(self, _discard, self._file, self._path)

    def write(self, piece: bytes) -> None:
        """Add to the end. All is written before any is read."""
        with self._writing():
            self._file.write(piece)
            self._file.flush()
        self.size += len(piece)
        self.checksum = crc32(piece, self.checksum)

    def keep_as(self, name: str) -> None:
        """Leave a copy that is in a scratch folder there under a name. It cannot be read after."""
        assert self._path
        with self._writing():
            self._file.close()
            self._path.replace(self._path.with_name(name))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self._path:
                raise no_room_in(self._path.parent, error) from None
            raise CalnoiseError(
                f"no room for a temporary copy ({error.strerror}); set TMPDIR to a larger disk"
            ) from None

    def open(self) -> IO[bytes]:
        """Return a reader with a position of its own."""
        return io.BufferedReader(_Reader(self, self._file))


def no_room_in(scratch: Path, error: OSError) -> CalnoiseError:
    """Return the error for a scratch folder that cannot be written."""
    return CalnoiseError(
        f"cannot be unpacked ({error.strerror}) in {scratch}; make room there, or name a larger "
        "disk with the setting scratch"
    )


def _discard(file: IO[bytes], path: Path | None) -> None:
    with suppress(OSError):
        file.close()
    if path:
        with suppress(OSError):
            path.unlink()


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
