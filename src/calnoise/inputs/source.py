"""The bytes of one input file, plain or compressed, in bounded memory."""

import bz2
import io
import mmap
import os
import stat
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip_lib
from numpy.typing import NDArray

from calnoise.errors import InputError

Bytes = NDArray[np.uint8]

HEAD_BYTES = 1 << 16
_WINDOW = 1 << 26  # Mapped pages count as resident, so a large file is mapped in windows.
_PIECE = 1 << 20  # Unpacked data are used while they are still in the processor's cache.
_SIGNATURES = {"gzip": b"\x1f\x8b\x08", "bzip2": b"BZh"}
_DAMAGE: Any = (OSError, igzip_lib.IsalError)
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Source:
    """An input file, unpacked as it is read. It holds no open file between calls.

    Attributes
    ----------
    head
        The first 64 KiB of the content.
    compression
        ``gzip``, ``bzip2`` or empty.
    cut_short
        Whether a read met the end of the file inside a compressed stream or a record.
    """

    def __init__(self, path: str | PathLike[str], max_unpacked_gib: float = 4.0) -> None:
        self.path = Path(path)
        self.max_unpacked_gib = max_unpacked_gib
        self.cut_short = False
        self._whole: bytes | None = None
        status = self.path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise self.error("is a folder" if self.path.is_dir() else "is not a regular file")
        self.stored_size = status.st_size
        with self.path.open("rb") as file:
            self.head = file.read(HEAD_BYTES)
        self.compression = _compression(self.head)
        if self.compression:
            self.head = self.peek(HEAD_BYTES)

    def error(self, reason: str) -> InputError:
        """Return the error that refuses this file."""
        return InputError(self.path, reason)

    def check_size(self, size: int, verb: str = "unpacks to") -> None:
        """Refuse the file if ``size`` bytes are over the limit."""
        if size > self.max_unpacked_gib * 2**30:
            raise self.error(
                f"{verb} more than the limit of {self.max_unpacked_gib:g} GiB; "
                "raise the setting max_unpacked_gib if that is intended"
            )

    @property
    def is_hdf5(self) -> bool:
        """Whether the content is HDF5 (NetCDF-4 is), with or without a user block."""
        return any(self.head.startswith(_HDF5, at) for at in (0, *(512 << n for n in range(7))))

    def peek(self, size: int) -> bytes:
        """Return the first ``size`` bytes of the content, or all there are."""
        if not self.compression:
            with self.path.open("rb") as file:
                return file.read(size)
        content = bytearray()
        for piece in self._unpack(min(size, _PIECE)):
            content += piece
            if len(content) >= size:
                break
        return bytes(content[:size])

    def read(self) -> bytes:
        """Return the whole content. For formats whose files are small."""
        if self._whole is None:
            self._whole = b"".join(self.pieces())
        return self._whole

    def seekable(self) -> Path | io.BytesIO:
        """Return what h5py can open: the path, or the unpacked content."""
        return io.BytesIO(self.read()) if self.compression else self.path

    def pieces(self) -> Iterator[bytes]:
        """Yield the content in pieces of at most 1 MiB."""
        if not self.compression:
            self.check_size(self.stored_size, "holds")
            with self.path.open("rb") as file:
                yield from iter(lambda: file.read(_PIECE), b"")
            return
        size = 0
        for piece in self._unpack(_PIECE):
            size += len(piece)
            self.check_size(size)
            yield piece

    def records(self, start: int, length: int) -> Iterator[Bytes]:
        """Yield the whole records from byte ``start`` on, as read-only (record, byte) windows.

        Copy what is needed from each window and let it go.
        """
        return self._streamed(start, length) if self.compression else self._mapped(start, length)

    def shortfall(self, found: int, declared: int | None = None) -> str:
        """Return one sentence on scans that are missing or unannounced; empty if all is well."""
        cut = "the file is cut short"
        if declared is not None and found < declared:
            cause = cut if self.cut_short else f"{cut} or its header's count is wrong"
            return f"{declared - found} of {declared} scans are missing: {cause}"
        if self.cut_short and found != declared:
            return f"{cut} after {found} whole scans; how many are missing is not recorded"
        if declared is not None and found > declared:
            return f"the header counts {declared} scans but the file holds {found}; none is missing"
        return ""

    def _mapped(self, start: int, length: int) -> Iterator[Bytes]:
        with self.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            self.check_size(size, "holds")
            count, rest = divmod(max(size - start, 0), length)
            self.cut_short = rest > 0
            step = max(_WINDOW // length, 1)
            for first in range(0, count, step):
                wanted = min(step, count - first) * length
                yield _window(file, start + first * length, wanted).reshape(-1, length)

    def _streamed(self, start: int, length: int) -> Iterator[Bytes]:
        begun = b""
        for piece in self.pieces():
            view = memoryview(piece)[start:]
            start = max(start - len(piece), 0)
            if begun:
                needed = length - len(begun)
                begun, view = begun + view[:needed], view[needed:]
                if len(begun) < length:
                    continue
                yield np.frombuffer(begun, np.uint8).reshape(1, length)
            whole = len(view) // length * length
            if whole:
                yield np.frombuffer(view, np.uint8, whole).reshape(-1, length)
            begun = bytes(view[whole:])
        self.cut_short |= bool(begun)

    def _unpack(self, size: int) -> Iterator[bytes]:
        """Yield the content of every stream in the file; parallel compressors write several."""
        signature = _SIGNATURES[self.compression]
        with self.path.open("rb") as file:
            packed = file.read(size)
            while packed.startswith(signature):
                stream = self._decompressor()
                while not stream.eof:
                    if stream.needs_input and not packed:
                        packed = file.read(size)
                    piece = self._decompress(stream, packed, size)
                    if piece:
                        yield piece
                    elif not packed and not stream.eof:
                        self.cut_short = True
                        return
                    packed = b""
                packed = stream.unused_data
                if len(packed) < len(signature):
                    packed += file.read(size)

    def _decompressor(self) -> Any:
        if self.compression == "gzip":
            return igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)
        return bz2.BZ2Decompressor()

    def _decompress(self, stream: Any, packed: bytes, size: int) -> bytes:
        # Damage shows only some way after it happened, so nothing before it can be trusted.
        try:
            return stream.decompress(packed, size)
        except _DAMAGE:
            raise self.error(
                f"its {self.compression} stream is damaged; fetch the file again"
            ) from None


def _compression(head: bytes) -> str:
    return next((name for name, mark in _SIGNATURES.items() if head.startswith(mark)), "")


def _window(file: io.BufferedReader, start: int, size: int) -> Bytes:
    slack = start % mmap.ALLOCATIONGRANULARITY
    try:
        mapped = mmap.mmap(
            file.fileno(), size + slack, access=mmap.ACCESS_READ, offset=start - slack
        )
    except OSError:  # Some network and object-store file systems cannot be mapped.
        file.seek(start)
        return np.frombuffer(file.read(size), np.uint8)
    return np.frombuffer(mapped, np.uint8, size, slack)
