"""The members of a tar file, in one pass from its start to its end."""

import io
import tarfile
from collections.abc import Iterator
from typing import IO

from calnoise.inputs.compression import PIECE
from calnoise.inputs.entries import ContainerError, Entry, Header

_BLOCK = tarfile.BLOCKSIZE
_CHECKSUM = slice(148, 156)
_LARGEST_RECORD = 128 * _BLOCK
_NO_FILES = (b"V", b"D")  # GNU tar's label of the whole, and its folder in an incremental backup.
_DAMAGED = "is a tar file with a damaged header, and the rest of it is lost; fetch it again"
_CUT_SHORT = "is a tar file that is cut short, and the rest of it is missing; fetch it again"


def is_tar(head: bytes) -> bool:
    """Know a tar file by the checksum of its first header; the oldest have no signature."""
    # Tarfile also takes an empty field, where the signed bytes of any file happen to add up to 0.
    if not head[_CHECKSUM].strip(b"\0 0")[:1].isdigit():
        return False
    try:
        tarfile.TarInfo.frombuf(head[:_BLOCK], "utf-8", "surrogateescape")
    except (tarfile.TarError, ValueError):
        return False
    return True


class Forward:
    """Unpacked pieces as a file that can only be wound forward."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._piece, self._position = pieces, io.BytesIO(), 0

    def read(self, size: int) -> bytes:
        content = self._piece.read(size)
        while len(content) < size and (piece := next(self._pieces, b"")):
            self._piece = io.BytesIO(piece)
            content += self._piece.read(size - len(content))
        self._position += len(content)
        return content

    def seek(self, position: int) -> None:
        if position < self._position:
            raise ContainerError(_DAMAGED)
        while self._position < position and self.read(min(position - self._position, PIECE)):
            pass

    def tell(self) -> int:
        return self._position


class _Watched:
    """The file as tarfile sees it.

    Tarfile reads a header of any length into memory, and takes a damaged or missing header for
    the end. This refuses the first, and keeps what it last read to tell the second.
    """

    def __init__(self, file: IO[bytes] | Forward) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell
        self.last, self.ended = b"", False

    def read(self, size: int) -> bytes:
        if not 0 <= size <= PIECE:
            raise ContainerError(_DAMAGED)
        self.last = self._file.read(size)
        self.ended = len(self.last) < size
        return self.last


def headers(file: IO[bytes] | Forward) -> Iterator[Header]:
    """Yield every member. Its bytes may be read from ``file`` before the next is asked for."""
    watched = _Watched(file)
    try:
        archive = tarfile.TarFile(fileobj=watched, encoding="utf-8")  # type: ignore[arg-type]
        while member := archive.next():
            if member.size < 0:
                raise ContainerError(_DAMAGED)
            name = member.name + "/" * (member.isdir() or member.type in _NO_FILES)
            yield Header(
                name, Entry(member.offset_data, member.size, member.size), _problem(member)
            )
    except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError):
        raise ContainerError(_CUT_SHORT if watched.ended else _DAMAGED) from None
    if watched.last != bytes(_BLOCK):
        raise ContainerError(_CUT_SHORT if watched.ended else _DAMAGED)
    if not _only_padding_follows(file):
        raise ContainerError(
            "is a tar file with data after its end, which were not read; if several were "
            "joined, give them apart"
        )


def _only_padding_follows(file: IO[bytes] | Forward) -> bool:
    """Some programs fill up the last record with whatever their memory held."""
    rest = file.read(_LARGEST_RECORD)
    blocks = [rest[at : at + _BLOCK] for at in range(0, len(rest), _BLOCK)]
    if any(rest[:_BLOCK]) or any(map(is_tar, blocks)):  # Two blocks of zeros mark the true end.
        return False
    # Reading to the very end also makes a compressed stream check its checksum.
    while rest := file.read(PIECE):
        if rest.count(0) < len(rest):
            return False
    return True


def _problem(member: tarfile.TarInfo) -> str:
    if member.issym() or member.islnk():
        return "is a link, and links in a container are not followed"
    if member.issparse():
        return "is stored as a sparse file; unpack it with tar"
    return "" if member.isreg() else "is not a regular file"
