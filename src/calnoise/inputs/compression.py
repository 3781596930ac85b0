"""Unpack gzip, bzip2, xz and Unix compress piece by piece, in bounded memory."""

import bz2
import lzma
import os
import threading
from collections.abc import Callable, Generator
from typing import IO, Any

from isal import igzip_lib

PIECE = 1 << 20  # Unpacked data are used while they are still in the processor's cache.
LZMA_MEMORY = 1 << 28  # xz -9 needs a quarter of this; a header may ask for 4 GiB.
SUFFIXES = r"\.gz|\.bz2|\.xz|\.Z"

_SIGNATURES = {
    "gzip": b"\x1f\x8b\x08",
    "bzip2": b"BZh",
    "xz": b"\xfd7zXZ\x00",
    "compress": b"\x1f\x9d",
}
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "gzip": lambda: igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lambda: lzma.LZMADecompressor(memlimit=LZMA_MEMORY),
}
_DAMAGE: Any = (OSError, igzip_lib.IsalError, lzma.LZMAError)


class DamagedError(Exception):
    """The stream is damaged. That shows some way after the damage, so none of it can be trusted."""


class CutShortError(Exception):
    """The stream ends early. What came before is sound."""


def compression_of(head: bytes) -> str:
    """Return the name of the compression that a file's first bytes show; empty for none."""
    return next((name for name, mark in _SIGNATURES.items() if head.startswith(mark)), "")


def unpack(file: IO[bytes], compression: str, size: int = PIECE) -> Generator[bytes, None, None]:
    """Yield the content of every stream in a file; parallel compressors write several."""
    if compression == "compress":
        yield from _uncompress(file, size)
        return
    signature = _SIGNATURES[compression]
    packed = file.read(size)
    while packed.startswith(signature):
        stream = _DECOMPRESSORS[compression]()
        yield from inflate(stream, packed, file.read, size)
        packed = stream.unused_data.lstrip(b"\0")  # Zeros may pad one stream from the next.
        while len(packed) < len(signature) and (more := file.read(size)):
            packed = (packed + more).lstrip(b"\0")


def inflate(
    stream: Any, packed: bytes, read: Callable[[int], bytes], size: int = PIECE
) -> Generator[bytes, None, None]:
    """Yield what one decompressor makes of ``packed`` and of what ``read`` gives after that."""
    while not stream.eof:
        if stream.needs_input and not packed:
            packed = read(size)
        try:
            piece = stream.decompress(packed, size)
        except _DAMAGE:
            raise DamagedError from None
        if piece:
            yield piece
        elif not packed and not stream.eof:
            raise CutShortError
        packed = b""


def _uncompress(file: IO[bytes], size: int) -> Generator[bytes, None, None]:
    """The library runs to the end in one call, so a thread and a pipe make it wait for us."""
    import ncompress

    errors: list[Exception] = []

    def pump(descriptor: int) -> None:
        try:
            with os.fdopen(descriptor, "wb") as sink:
                ncompress.decompress(file, sink)
        except Exception as error:  # A broken pipe too, which means that we have read enough.
            errors.append(error)

    reading, writing = os.pipe()
    thread = threading.Thread(target=pump, args=(writing,), daemon=True)
    thread.start()
    try:
        with os.fdopen(reading, "rb") as pipe:
            yield from iter(lambda: pipe.read(size), b"")
    finally:
        thread.join()
    if errors:
        raise errors[0] if isinstance(errors[0], OSError) else DamagedError
