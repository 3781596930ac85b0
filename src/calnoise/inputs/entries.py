"""Where a member lies in a tar or zip file, and how to get its bytes."""

import bz2
import lzma
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZIP_BZIP2, ZIP_DEFLATED, ZIP_LZMA, ZIP_STORED

from isal import igzip_lib

from calnoise.inputs.compression import LZMA_MEMORY, PIECE, CutShortError, DamagedError, inflate
from calnoise.inputs.copies import Copy

METHODS = (ZIP_STORED, ZIP_DEFLATED, ZIP_BZIP2, ZIP_LZMA)
CUT_SHORT = "is incomplete, because its container is cut short; fetch that again"


class Entry(NamedTuple):
    """A member's place and its sizes, in bytes. Only zip has a method and a CRC-32."""

    offset: int
    stored_size: int
    size: int
    method: int = ZIP_STORED
    checksum: int | None = None


class Header(NamedTuple):
    """What a container says of one file in it: its place, or why it cannot be read."""

    name: str
    entry: Entry
    problem: str = ""


class ContainerError(Exception):
    """The rest of a container cannot be read. The argument says why."""


class MemberError(Exception):
    """One member cannot be read. The argument says why."""


def read_entry(file: Any, entry: Entry, scratch: Path | None = None) -> Copy:
    """Return a member's bytes. No more are unpacked than its header declares."""
    file.seek(entry.offset)
    left = entry.stored_size

    def read(size: int) -> bytes:
        nonlocal left
        piece: bytes = file.read(min(size, left))
        if left and not piece:
            raise MemberError(CUT_SHORT)
        left -= len(piece)
        return piece

    copy = Copy(scratch)
    for piece in _pieces(entry, read):
        copy.write(piece)
        if copy.size > entry.size:
            break
    if copy.size != entry.size or entry.checksum not in (None, copy.checksum):
        raise MemberError("is damaged: its size or checksum is wrong; fetch its container again")
    return copy


def _pieces(entry: Entry, read: Any) -> Iterator[bytes]:
    """Zipfile's own reader is not used: it unpacks bzip2 and LZMA without a bound on memory."""
    if entry.method == ZIP_STORED:
        yield from iter(lambda: read(PIECE), b"")
        return
    stream: Any
    start = b""
    if entry.method == ZIP_DEFLATED:
        stream = igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_DEFLATE)
    elif entry.method == ZIP_BZIP2:
        stream = bz2.BZ2Decompressor()
    else:
        # After a version and a length come the five bytes with which an .lzma file starts.
        # There they are followed by the size, for which all bits set means "unknown".
        stream = lzma.LZMADecompressor(lzma.FORMAT_ALONE, LZMA_MEMORY)
        start = read(9)[4:] + b"\xff" * 8
    try:
        yield from inflate(stream, start, read)
    except (DamagedError, CutShortError):
        return  # The size and the checksum tell whether all is there.
